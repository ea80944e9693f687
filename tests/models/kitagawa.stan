// Kitagawa's growth model: the observation cannot tell the state's sign, so the filter is bimodal.
functions {
  real initial_rng(real sigma_x, real sigma_y) {
    return normal_rng(0, 2);
  }
  real transition_rng(real x, int t, real sigma_x, real sigma_y) {
    return normal_rng(x / 2 + 25 * x / (1 + x ^ 2) + 8 * cos(1.2 * t), sigma_x);
  }
  real observation_lpdf(real y, real x, int t, real sigma_x, real sigma_y) {
    return normal_lpdf(y | x ^ 2 / 20, sigma_y);
  }
  real particle_loglik(data array[] real y, data vector pf, real sigma_x, real sigma_y);
}
data {
  int<lower=0> T;
  array[T] real y;
  vector[16] pf;
}
parameters {
  real<lower=0> sigma_x;
  real<lower=0> sigma_y;
}
model {
  sigma_x ~ lognormal(1, 1);
  sigma_y ~ lognormal(0, 1);
  target += particle_loglik(y, pf, sigma_x, sigma_y);
}
