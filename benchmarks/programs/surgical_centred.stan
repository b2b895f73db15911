data {
  int<lower=0> J;
  array[J] int r, n;
}
parameters {
  real mu;
  real<lower=0> variance;
  vector[J] b;
}
model {
  mu ~ normal(0, 1000);
  variance ~ inv_gamma(0.001, 0.001);
  b ~ normal(mu, sqrt(variance));
  r ~ binomial_logit(n, b);
}
