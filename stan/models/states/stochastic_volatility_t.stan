// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/stochastic_volatility_t.stan
generated quantities {
  array[T] real x = particle_states_rng(y, pf, mu, phi, sigma, nu);
  vector[T] loglik_terms, ess;
  vector[T] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(y, pf, mu, phi, sigma, nu);
}
