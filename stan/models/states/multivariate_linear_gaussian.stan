// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/multivariate_linear_gaussian.stan
generated quantities {
  array[T] vector[D] x = particle_states_rng(y, pf, A, diag_pre_multiply(sigma_v, L_corr), H,
                                             sigma_e);
  vector[T] loglik_terms, ess;
  matrix[T, D] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(
      y, pf, A, diag_pre_multiply(sigma_v, L_corr), H, sigma_e);
}
