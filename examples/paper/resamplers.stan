// The ready-made linear_gaussian model, with the observations' sd known.
functions {
  real initial_rng(real phi, real sigma_v, real sigma_e) {
    return normal_rng(0, sigma_v);
  }
  real transition_rng(real x, int t, real phi, real sigma_v, real sigma_e) {
    return normal_rng(phi * x, sigma_v);
  }
  real observation_lpdf(real y, real x, int t, real phi, real sigma_v, real sigma_e) {
    return normal_lpdf(y | x, sigma_e);
  }
  real particle_loglik(data array[] real y, data vector pf, real phi, real sigma_v, real sigma_e);
}
data {
  int<lower=0> T;
  array[T] real y;
  real<lower=0> sigma_e;
  vector[16] pf;
}
parameters {
  real phi;
  real<lower=0> sigma_v;
}
model {
  phi ~ normal(0, 1);
  sigma_v ~ gamma(1, 1);
  target += particle_loglik(y, pf, phi, sigma_v, sigma_e);
}
