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
  matrix[K, J] w;
  vector[N] z;
}
transformed parameters {
  matrix[J, K] raw = (rep_matrix(mu, J) + diag_pre_multiply(tau, L) * w)';
}
model {
  vector[N] x = s * z;
  for (j in 1 : J) {
    int a = first[j], b = last[j];
    x[a] = z[a];
    for (t in a + 1 : b) x[t] += 0.6 * x[t - 1];
    x[a : b] += X[a : b] * raw[j]';
  }
  to_vector(w) ~ std_normal();
  s ~ gamma(4, 6);
  mu ~ std_normal();
  tau ~ std_normal();
  L ~ lkj_corr_cholesky(2);
  z ~ std_normal();
  y ~ normal(x, 1);
}
