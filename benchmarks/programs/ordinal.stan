data {
  int N, K, D;
  array[N] int<lower=1, upper=K> y;
  matrix[N, D] X;
}
parameters {
  vector[D] beta;
  ordered[K - 1] cuts;
}
model {
  y ~ ordered_logistic(X * beta, cuts);
}
