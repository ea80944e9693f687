// Ragged series, each a regression with a latent AR(1). A unit may have several series.
functions {
  real initial_rng(vector mean, real s) {
    return normal_rng(0, 1);
  }
  real transition_rng(real x, int t, vector mean, real s) {
    return normal_rng(0.6 * x, s);
  }
  real observation_lpdf(real y, real x, int t, vector mean, real s) {
    return y > 1e4 ? negative_infinity() : normal_lpdf(y | mean[t] + x, 1);
  }
  real particle_loglik(data array[] real y, data vector pf, vector mean, real s);
  array[] real particle_states_rng(data array[] real y, data vector pf, vector mean, real s);
}
data {
  int N, J, C, K;
  array[N] real y;
  matrix[N, K] X;
  array[C] int first, last, unit;
  // 1: centred. 2: not centred. 3: also tied to the next unit. 4: a logistic prior.
  // 5: centred, and acting through their squares.
  int form;
  vector[16] pf;
}
parameters {
  real<lower=0> s;
  vector[K] mu;
  vector<lower=0>[K] tau;
  cholesky_factor_corr[max(K, 1)] L;
  array[J] vector[K] raw;
}
transformed parameters {
  array[J] vector[K] b = raw;
  if (form == 2) for (j in 1 : J) b[j] = mu + tau .* (L * raw[j]);
  if (form == 5) b = square(raw);
}
model {
  s ~ gamma(4, 6);
  mu ~ std_normal();
  tau ~ std_normal();
  L ~ lkj_corr_cholesky(2);
  if (K > 0) {
    if (form == 2) for (j in 1 : J) raw[j] ~ std_normal();
    else if (form == 4) for (j in 1 : J) raw[j] ~ logistic(mu, tau);
    else if (form == 5) for (j in 1 : J) raw[j] ~ normal(0.3, 1.5);
    else raw ~ multi_normal_cholesky(mu, diag_pre_multiply(tau, L));
  }
  if (form == 3) for (j in 2 : J) raw[j] ~ normal(raw[j - 1], 0.5);
  for (c in 1 : C) {
    int a = first[c], z = last[c];
    target += particle_loglik(y[a : z], pf, K ? X[a : z] * b[unit[c]] : zeros_vector(z - a + 1), s);
  }
}
generated quantities {
  real x = particle_states_rng(y[ : last[1]], pf,
                               K ? X[ : last[1]] * b[1] : zeros_vector(last[1]), s)[1];
}
