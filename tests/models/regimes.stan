// Two regimes that switch, scored by the filter or, if `exact`, by Stan's own hmm_marginal.
functions {
  int initial_rng(matrix P, vector mu, real sigma) {
    return 1 + bernoulli_rng(0.5);
  }
  int transition_rng(int x, int t, matrix P, vector mu, real sigma) {
    return categorical_rng(P[x]');
  }
  real observation_lpdf(real y, int x, int t, matrix P, vector mu, real sigma) {
    return normal_lpdf(y | mu[x], sigma);
  }
  real particle_loglik(data vector y, data vector pf, matrix P, vector mu, real sigma);
  array[] int particle_states_rng(data vector y, data vector pf, matrix P, vector mu, real sigma);
}
data {
  int T;
  vector[T] y;
  int exact;
  vector[16] pf;
}
parameters {
  vector<lower=0, upper=1>[2] stay;
  vector[2] mu;
  real<lower=0> sigma;
}
transformed parameters {
  matrix[2, 2] P = [[stay[1], 1 - stay[1]], [1 - stay[2], stay[2]]];
  matrix[2, T] log_density;
  for (k in 1 : 2) {
    for (t in 1 : T) {
      log_density[k, t] = normal_lpdf(y[t] | mu[k], sigma);
    }
  }
}
model {
  target += exact ? hmm_marginal(log_density, P, [0.5, 0.5]') : particle_loglik(y, pf, P, mu, sigma);
}
generated quantities {
  array[T] int regime = particle_states_rng(y, pf, P, mu, sigma);
  row_vector[T] second = hmm_hidden_state_prob(log_density, P, [0.5, 0.5]')[2];
}
