// The local level model: a random walk, observed with noise.
functions {
  real initial_rng(real level_sd, real observation_sd, real initial_mean, real initial_sd) {
    return normal_rng(initial_mean, initial_sd);
  }
  real transition_rng(real x, int t, real level_sd, real observation_sd, real initial_mean,
                      real initial_sd) {
    return normal_rng(x, level_sd);
  }
  real observation_lpdf(real y, real x, int t, real level_sd, real observation_sd,
                        real initial_mean, real initial_sd) {
    return normal_lpdf(y | x, observation_sd);
  }
  real observation_rng(real x, int t, real level_sd, real observation_sd, real initial_mean,
                       real initial_sd) {
    return normal_rng(x, observation_sd);
  }
  real particle_loglik(data array[] real y, data vector pf, real level_sd, real observation_sd,
                       real initial_mean, real initial_sd);
  array[] real particle_states_rng(data array[] real y, data vector pf, real level_sd,
                                   real observation_sd, real initial_mean, real initial_sd);
  tuple(vector, vector, vector, vector) particle_filter(
      data array[] real y, data vector pf, real level_sd, real observation_sd, real initial_mean,
      real initial_sd);
}
data {
  int<lower=0> T;
  array[T] real y;
  real initial_mean;
  real<lower=0> initial_sd;
  real<lower=0> prior_scale;  // Of the half-normal priors on both sds.
  vector[16] pf;
}
parameters {
  real<lower=0> level_sd;
  real<lower=0> observation_sd;
}
model {
  level_sd ~ normal(0, prior_scale);
  observation_sd ~ normal(0, prior_scale);
  target += particle_loglik(y, pf, level_sd, observation_sd, initial_mean, initial_sd);
}
