// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/lorenz63.stan
generated quantities {
  array[T] vector[3] x = particle_states_rng(y, pf, sigma_q, s, r, b, sigma_r, x0, h, substeps);
  vector[T] loglik_terms, ess;
  matrix[T, 3] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(
      y, pf, sigma_q, s, r, b, sigma_r, x0, h, substeps);
}
