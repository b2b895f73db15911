data {
  int N, edges;
  array[edges] int left, right;
  vector[N] exposure;
  real scaling;
  array[N] int count;
}
transformed data { vector[N] log_exposure = log(exposure); }
parameters { real level; real<lower=0> sigma; real<lower=0, upper=1> rho; vector[N] theta, phi; }
model {
  level ~ normal(0, 5);
  sigma ~ normal(0, 1);
  rho ~ beta(0.5, 0.5);
  theta ~ std_normal();
  phi[1] ~ std_normal();
  target += -0.5 * dot_self(phi[left] - phi[right]);
  count ~ poisson_log(log_exposure + level + sigma * (sqrt(1 - rho) * theta + sqrt(rho / scaling) * phi));
}
