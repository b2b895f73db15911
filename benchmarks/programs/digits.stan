data {
  int<lower=1> N, D, K;
  matrix[N, D] X;
  array[N] int<lower=1, upper=K> y;
}
parameters {
  matrix[K, D] beta;
}
model {
  to_vector(beta) ~ normal(0, sqrt(0.1));
  y ~ categorical_logit_glm(X, zeros_vector(K), beta');
}
