// tests/models/units.stan, with one series a unit and every state a parameter, all non-centred.
data {
  int N, J, K;
  vector[N] y;
  matrix[N, K] X;
  array[J] int first, last;
}
parameters {
  real<lower=0> s;
  vector[K] mu;
  vector<lower=0>[K] tau;
  cholesky_factor_corr[K] L;
  array[J] vector[K] raw;
  vector[N] z;
}
model {
  matrix[K, K] root = diag_pre_multiply(tau, L);
  vector[N] x = s * z;
  for (j in 1 : J) {
    int a = first[j], b = last[j];
    x[a] = z[a];
    for (t in a + 1 : b) x[t] += 0.6 * x[t - 1];
    x[a : b] += X[a : b] * (mu + root * raw[j]);
    raw[j] ~ std_normal();
  }
  s ~ gamma(4, 6);
  mu ~ std_normal();
  tau ~ std_normal();
  L ~ lkj_corr_cholesky(2);
  z ~ std_normal();
  y ~ normal(x, 1);
}
