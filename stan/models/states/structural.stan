// Adds the states, and how the filter fared, to the model that calls particle_loglik(y, ...).
#include models/structural.stan
generated quantities {
  array[T] vector[slope + period] x = particle_states_rng(y, pf, period, Z, b, level_sd, slope_sd,
                                                          seasonal_sd, phi);
  vector[T] loglik_terms, ess;
  matrix[T, slope + period] filtered_mean, filtered_sd;
  (loglik_terms, ess, filtered_mean, filtered_sd) = particle_filter(
      y, pf, period, Z, b, level_sd, slope_sd, seasonal_sd, phi);
}
