// The generalised extreme value's support depends on its parameters.
functions {
  real gev_lpdf(vector y, real mu, real sigma, real xi) {
    vector[rows(y)] t = 1 + xi * (y - mu) / sigma;
    if (min(t) <= 0) reject("y is outside the support; xi = ", xi);
    return -rows(y) * log(sigma) - (1 + 1 / xi) * sum(log(t)) - sum(t .^ (-1 / xi));
  }
}
data {
  int N;
  vector[N] y;
}
parameters {
  real mu;
  real<lower=0> sigma;
  real xi;
}
model {
  xi ~ normal(0, 0.5);
  y ~ gev(mu, sigma, xi);
}
