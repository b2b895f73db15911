data {
  int<lower=0> K, T;
  vector[T] y;
}
transformed data {
  matrix[T - K, K] lagged;
  for (k in 1:K) lagged[:, k] = y[K + 1 - k:T - k];
  vector[T - K] later = y[K + 1:T];
  matrix[K, K] back = inverse(cholesky_decompose(crossprod(lagged) / T))';
  matrix[T - K, K] Q = lagged * back;
}
parameters {
  real alpha;
  vector[K] rotated;
  real<lower=0> sigma;
}
transformed parameters {
  vector[K] beta = back * rotated;
}
model {
  alpha ~ normal(0, 10);
  beta ~ normal(0, 10);
  sigma ~ cauchy(0, 2.5);
  later ~ normal_id_glm(Q, alpha, rotated, sigma);
}
