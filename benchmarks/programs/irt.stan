data {
  int<lower=0> I, J;
  array[I, J] int y;
}
parameters {
  vector<lower=0>[3] sigma;
  real mu;
  vector[J] theta_raw;
  vector[I] a_raw, b_raw;
}
transformed parameters {
  vector[J] theta = sigma[1] * theta_raw;
  vector[I] a = exp(sigma[2] * a_raw);
  vector[I] b = mu + sigma[3] * b_raw;
}
model {
  sigma ~ cauchy(0, 2);
  mu ~ normal(0, 5);
  theta_raw ~ std_normal();
  a_raw ~ std_normal();
  b_raw ~ std_normal();
  for (i in 1:I) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));
}
