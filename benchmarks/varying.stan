// Stochastic volatility whose level takes one of K values at each step.
functions {
  real initial_rng(vector mu, array[] int period) {
    return normal_rng(mu[period[1]], 0.6);
  }
  real transition_rng(real x, int t, vector mu, array[] int period) {
    return normal_rng(mu[period[t]] + 0.96 * (x - mu[period[t]]), 0.18);
  }
  real observation_lpdf(real y, real x, int t, vector mu, array[] int period) {
    return normal_lpdf(y | 0, exp(x / 2));
  }
  real particle_loglik(data array[] real y, data vector pf, vector mu, array[] int period);
}
data {
  int T;
  int K;
  array[T] real y;
  array[T] int period;
  vector[16] pf;
}
parameters {
  vector[K] mu;
}
model {
  target += particle_loglik(y, pf, mu, period);
}
