data {
  int<lower=0> J;
  array[J] int r, n;
}
parameters {
  real mu;
  real<lower=0> variance;
  vector[J] z;
}
transformed parameters {
  vector[J] b = mu + sqrt(variance) * z;
}
model {
  mu ~ normal(0, 1000);
  variance ~ inv_gamma(0.001, 0.001);
  z ~ std_normal();
  r ~ binomial_logit(n, b);
}
