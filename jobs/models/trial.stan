// Cures among the patients on each of two treatments.
data {
  array[2] int<lower=0> patients, cured;
}
parameters {
  vector<lower=0, upper=1>[2] rate;
}
transformed parameters {
  real gain = rate[2] - rate[1];
}
model {
  cured ~ binomial(patients, rate);
}
generated quantities {
  real relative_risk = rate[2] / rate[1];
  array[2] int replicated = binomial_rng(patients, rate);
}
