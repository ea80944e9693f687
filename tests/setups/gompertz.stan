// A Gompertz population on its natural scale. The state is skewed, and its logarithm is linear and
// Gaussian, so a Kalman filter gives the exact posterior.
functions {
  real initial_rng(real s) {
    return lognormal_rng(0, 1);
  }
  real transition_rng(real x, int t, real s) {
    return lognormal_rng(0.8 * log(x), s);
  }
  real observation_lpdf(real y, real x, int t, real s) {
    return lognormal_lpdf(y | log(x), 1.5);
  }
  real particle_loglik(data array[] real y, data vector pf, real s);
}
data {
  int T;
  array[T] real y;
  vector[16] pf;
}
parameters {
  real<lower=0> s;
}
model {
  s ~ gamma(4, 4);
  target += particle_loglik(y, pf, s);
}
