data {
  int<lower=0> I, J;
  array[I, J] int y;
}
parameters {
  vector<lower=0>[3] sigma;
  real mu;
  vector[J] theta;
  vector<lower=0>[I] a;
  vector[I] b;
}
model {
  sigma ~ cauchy(0, 2);
  mu ~ normal(0, 5);
  theta ~ normal(0, sigma[1]);
  a ~ lognormal(0, sigma[2]);
  b ~ normal(mu, sigma[3]);
  for (i in 1:I) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));
}
