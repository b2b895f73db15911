data { int N; vector[N] returns; }
parameters { real<lower=0> sigma, nu; real level; vector[N] s; }
model {
  sigma ~ exponential(50);
  nu ~ exponential(0.1);
  level ~ normal(0, 5);
  s ~ normal(append_row(0, s[1:(N - 1)]), sigma);
  returns ~ student_t(nu, 0, exp(level + s));
}
