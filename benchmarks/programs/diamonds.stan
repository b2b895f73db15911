// The design is rotated to orthogonal columns. As it comes, NUTS takes some 1,000 steps a draw.
data {
  int<lower=1> N, K;
  vector[N] Y;
  matrix[N, K] X;
}
transformed data {
  matrix[N, K - 1] centred;
  for (k in 2:K) centred[:, k - 1] = X[:, k] - mean(X[:, k]);
  matrix[K - 1, K - 1] back = inverse(cholesky_decompose(add_diag(crossprod(centred), 0.01) / N))';
  matrix[N, K - 1] Q = centred * back;
}
parameters {
  vector[K - 1] rotated;
  real Intercept;
  real<lower=0> sigma;
}
transformed parameters {
  vector[K - 1] b = back * rotated;
}
model {
  b ~ std_normal();
  Intercept ~ student_t(3, 8, 10);
  sigma ~ student_t(3, 0, 10);
  Y ~ normal_id_glm(Q, Intercept, rotated, sigma);
}
