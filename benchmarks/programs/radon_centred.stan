data {
  int<lower=0> N, J;
  array[N] int<lower=1, upper=J> county;
  vector[N] floor_measure, log_radon;
}
parameters {
  vector<lower=0>[3] sigma;
  vector[2] mu;
  vector[J] alpha, beta;
}
model {
  sigma ~ std_normal();
  mu ~ normal(0, 10);
  alpha ~ normal(mu[1], sigma[1]);
  beta ~ normal(mu[2], sigma[2]);
  log_radon ~ normal(alpha[county] + beta[county] .* floor_measure, sigma[3]);
}
