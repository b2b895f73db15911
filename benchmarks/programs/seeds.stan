data {
  int<lower=0> J;
  array[J] int n, N;
  vector[J] x1, x2;
}
transformed data {
  matrix[J, 4] X = append_col(append_col(rep_vector(1, J), x1), append_col(x1 .* x2, x2));
}
parameters {
  vector[4] alpha;
  real<lower=0> sigma;
  vector[J] z;
}
transformed parameters {
  vector[J] c = sigma * z;
}
model {
  alpha ~ std_normal();
  sigma ~ cauchy(0, 1);
  z ~ std_normal();
  n ~ binomial_logit(N, X * alpha + c - mean(c));
}
