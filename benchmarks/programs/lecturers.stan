data { int N; array[N] int student, lecturer, department; vector[N] service, rating; }
parameters {
  vector[2] beta;
  vector<lower=0>[3] tau;
  real<lower=0> sigma;
  vector[max(student)] a;
  vector[max(lecturer)] b;
  vector[max(department)] c;
}
model {
  beta ~ normal(0, 5);
  tau ~ normal(0, 1);
  sigma ~ normal(0, 2);
  a ~ std_normal();
  b ~ std_normal();
  c ~ std_normal();
  rating ~ normal(
    beta[2] * service + (tau[1] * a)[student] + (tau[2] * b)[lecturer] + (beta[1] + tau[3] * c)[department], sigma
  );
}
