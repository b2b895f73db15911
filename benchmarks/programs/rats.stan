data {
  int<lower=0> N, J;
  array[N] int<lower=1, upper=J> rat;
  vector[N] x, y;
}
transformed data {
  vector[N] age = x - 22;
}
parameters {
  vector[2] mu;
  vector<lower=0>[3] sigma;
  vector[J] alpha, beta;
}
model {
  mu ~ normal(0, 100);
  alpha ~ normal(mu[1], sigma[1]);
  beta ~ normal(mu[2], sigma[2]);
  y ~ normal(alpha[rat] + beta[rat] .* age, sigma[3]);
}
