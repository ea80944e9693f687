// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/linear_gaussian.stan
generated quantities {
  array[T] real x = particle_states_rng(y, pf, phi, sigma_v, sigma_e);
  vector[T] loglik_terms, ess;
  vector[T] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(y, pf, phi, sigma_v, sigma_e);
}
