data {
  int<lower=0> N, J;
  array[N] int<lower=1, upper=J> county;
  vector[N] floor_measure, log_radon;
}
parameters {
  vector<lower=0>[3] sigma;
  vector[2] mu;
  array[2] vector[J] z;
}
transformed parameters {
  vector[J] alpha = mu[1] + sigma[1] * z[1];
  vector[J] beta = mu[2] + sigma[2] * z[2];
}
model {
  sigma ~ std_normal();
  mu ~ normal(0, 10);
  z[1] ~ std_normal();
  z[2] ~ std_normal();
  log_radon ~ normal(alpha[county] + beta[county] .* floor_measure, sigma[3]);
}
