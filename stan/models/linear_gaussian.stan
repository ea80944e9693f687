// An AR(1) state from x_0 = 0, observed with noise, with the priors of Rosato et al. (2021).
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
  real observation_rng(real x, int t, real phi, real sigma_v, real sigma_e) {
    return normal_rng(x, sigma_e);
  }
  real particle_loglik(data array[] real y, data vector pf, real phi, real sigma_v, real sigma_e);
  array[] real particle_states_rng(data array[] real y, data vector pf, real phi, real sigma_v,
                                   real sigma_e);
  tuple(vector, vector, vector, vector) particle_filter(
      data array[] real y, data vector pf, real phi, real sigma_v, real sigma_e);
}
data {
  int<lower=0> T;
  array[T] real y;
  vector[16] pf;
}
parameters {
  real phi;
  real<lower=0> sigma_v;
  real<lower=0> sigma_e;
}
model {
  phi ~ normal(0, 1);
  sigma_v ~ gamma(1, 1);
  sigma_e ~ gamma(1, 1);
  target += particle_loglik(y, pf, phi, sigma_v, sigma_e);
}
