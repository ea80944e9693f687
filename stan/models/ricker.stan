// Ricker's population model on the log scale, with Poisson counts. It is chaotic above log_r = 2.7.
functions {
  real initial_rng(real log_r, real sigma, real phi) {
    return normal_rng(1, 1);
  }
  real transition_rng(real x, int t, real log_r, real sigma, real phi) {
    return normal_rng(log_r + x - exp(x), sigma);
  }
  real observation_lpmf(int y, real x, int t, real log_r, real sigma, real phi) {
    // A count of -1 adds nothing. This is quicker than a branch.
    return (y >= 0) * poisson_lpmf(max(y, 0) | phi * exp(x));
  }
  int observation_rng(real x, int t, real log_r, real sigma, real phi) {
    return poisson_rng(phi * exp(x));
  }
  real particle_loglik(data array[] int y, data vector pf, real log_r, real sigma, real phi);
  array[] real particle_states_rng(data array[] int y, data vector pf, real log_r, real sigma,
                                   real phi);
  tuple(vector, vector, vector, vector) particle_filter(
      data array[] int y, data vector pf, real log_r, real sigma, real phi);
}
data {
  int<lower=0> T;
  array[T] int<lower=-1> y;  // -1 marks a missing count.
  vector[16] pf;
}
parameters {
  real log_r;
  real<lower=0> sigma;
  real<lower=0> phi;  // Counts for each unit of population.
}
model {
  log_r ~ normal(3, 1.5);
  sigma ~ lognormal(-1, 0.75);
  phi ~ lognormal(2, 1.5);
  target += particle_loglik(y, pf, log_r, sigma, phi);
}
