// Correlated varying effects, by a Cholesky factor.
data {
  int N, J;
  array[N] int<lower=1, upper=J> group;
  vector[N] x, y;
}
parameters {
  vector[2] mu;
  vector<lower=0>[2] tau;
  cholesky_factor_corr[2] L;
  matrix[2, J] z;
  real<lower=0> sigma;
}
transformed parameters {
  matrix[J, 2] b = (diag_pre_multiply(tau, L) * z)';
}
model {
  mu ~ normal(0, 5);
  tau ~ student_t(3, 0, 2.5);
  L ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  sigma ~ student_t(3, 0, 2.5);
  y ~ normal(mu[1] + b[group, 1] + (mu[2] + b[group, 2]) .* x, sigma);
}
generated quantities {
  corr_matrix[2] Omega = multiply_lower_tri_self_transpose(L);
  array[N] real y_rep = normal_rng(mu[1] + b[group, 1] + (mu[2] + b[group, 2]) .* x, sigma);
}
