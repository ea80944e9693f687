// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/ricker.stan
generated quantities {
  array[T] real x = particle_states_rng(y, pf, log_r, sigma, phi);
  vector[T] loglik_terms, ess;
  vector[T] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(y, pf, log_r, sigma, phi);
}
