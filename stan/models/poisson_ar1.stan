// Poisson regression with a stationary AR(1) in the log-rate (Zeger 1988).
functions {
  real initial_rng(matrix Z, vector b, real phi, real sigma) {
    return normal_rng(0, sigma / sqrt(1 - square(phi)));
  }
  real transition_rng(real x, int t, matrix Z, vector b, real phi, real sigma) {
    return normal_rng(phi * x, sigma);
  }
  real observation_lpmf(int y, real x, int t, matrix Z, vector b, real phi, real sigma) {
    // A count of -1 adds nothing, whatever Z[t] holds. This is quicker than an early return.
    return (y >= 0) * poisson_log_lpmf(max(y, 0) | (y >= 0 ? Z[t] * b : 0) + x);
  }
  int observation_rng(real x, int t, matrix Z, vector b, real phi, real sigma) {
    return poisson_log_rng(Z[t] * b + x);
  }
  real particle_loglik(data array[] int y, data vector pf, matrix Z, vector b, real phi,
                       real sigma);
  array[] real particle_states_rng(data array[] int y, data vector pf, matrix Z, vector b, real phi,
                                   real sigma);
  tuple(vector, vector, vector, vector) particle_filter(
      data array[] int y, data vector pf, matrix Z, vector b, real phi, real sigma);
}
data {
  int<lower=0> T;
  int<lower=0> K;
  array[T] int<lower=-1> y;  // -1 marks a missing count.
  matrix[T, K] Z;  // Covariates, with a column of ones for an intercept.
  vector[16] pf;
}
parameters {
  vector[K] b;
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
}
model {
  b ~ normal(0, 5);
  phi ~ normal(0, 1);
  sigma ~ gamma(2, 2);
  target += particle_loglik(y, pf, Z, b, phi, sigma);
}
