functions {
  #include predation.stanfunctions
}
data {
  int N;
  array[N] real ts;
  vector[2] y_init;
  array[N] vector[2] y;
}
parameters {
  vector<lower=0>[4] theta;
  vector<lower=0>[2] z_init, sigma;
}
transformed parameters {
  array[N] vector[2] z = ode_rk45_tol(rates, z_init, 0, ts, 1e-5, 1e-3, 500, theta);
}
model {
  theta ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  z_init ~ lognormal(log(10), 1);
  sigma ~ lognormal(-1, 1);
  y_init ~ lognormal(log(z_init), sigma);
  for (n in 1:N) y[n] ~ lognormal(log(z[n]), sigma);
}
