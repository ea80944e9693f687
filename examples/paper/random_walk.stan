// A random walk with steps of sd theta. With no prior, the density is the log-likelihood.
functions {
  real initial_rng(real theta, real noise_sd) {
    return normal_rng(0, theta);
  }
  real transition_rng(real x, int t, real theta, real noise_sd) {
    return normal_rng(x, theta);
  }
  real observation_lpdf(real y, real x, int t, real theta, real noise_sd) {
    return normal_lpdf(y | x, noise_sd);
  }
  real particle_loglik(data array[] real y, data vector pf, real theta, real noise_sd);
}
data {
  int<lower=0> T;
  array[T] real y;
  real<lower=0> noise_sd;
  vector[16] pf;
}
parameters {
  real theta;
}
model {
  target += particle_loglik(y, pf, theta, noise_sd);
}
