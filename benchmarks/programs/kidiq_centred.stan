data {
  int<lower=0> N;
  vector[N] kid_score, mom_iq;
}
transformed data {
  real middle = mean(mom_iq);
  vector[N] x = mom_iq - middle;
}
parameters {
  real level, slope;
  real<lower=0> sigma;
}
transformed parameters {
  vector[2] beta = [level - slope * middle, slope]';
}
model {
  sigma ~ cauchy(0, 2.5);
  kid_score ~ normal(level + slope * x, sigma);
}
