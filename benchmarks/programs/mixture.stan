// A simplex and an ordered vector.
data {
  int N, K;
  vector[N] y;
}
parameters {
  simplex[K] weight;
  ordered[K] mu;
  real<lower=0> sigma;
}
model {
  mu ~ normal(0, 10);
  sigma ~ lognormal(0, 1);
  for (n in 1:N) {
    vector[K] parts = log(weight);
    for (k in 1:K) parts[k] += normal_lpdf(y[n] | mu[k], sigma);
    target += log_sum_exp(parts);
  }
}
