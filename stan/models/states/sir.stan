// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/sir.stan
generated quantities {
  array[T, 3] int x = particle_states_rng(y, pf, beta, gamma, rho, phi, start, population,
                                          substeps);
  vector[T] loglik_terms, ess;
  matrix[T, 3] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(
      y, pf, beta, gamma, rho, phi, start, population, substeps);
}
