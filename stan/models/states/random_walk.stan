// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/random_walk.stan
generated quantities {
  array[T] real x = particle_states_rng(y, pf, level_sd, observation_sd, initial_mean, initial_sd);
  vector[T] loglik_terms, ess;
  vector[T] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(
      y, pf, level_sd, observation_sd, initial_mean, initial_sd);
}
