// Stochastic volatility with Student-t errors, for returns with heavy tails.
functions {
  real initial_rng(real mu, real phi, real sigma, real nu) {
    return normal_rng(mu, sigma / sqrt(1 - square(phi)));
  }
  real transition_rng(real x, int t, real mu, real phi, real sigma, real nu) {
    return normal_rng(mu + phi * (x - mu), sigma);
  }
  real observation_lpdf(real y, real x, int t, real mu, real phi, real sigma, real nu) {
    return student_t_lpdf(y | nu, 0, exp(x / 2));
  }
  real observation_rng(real x, int t, real mu, real phi, real sigma, real nu) {
    return student_t_rng(nu, 0, exp(x / 2));
  }
  real particle_loglik(data array[] real y, data vector pf, real mu, real phi, real sigma,
                       real nu);
  array[] real particle_states_rng(data array[] real y, data vector pf, real mu, real phi,
                                   real sigma, real nu);
  tuple(vector, vector, vector, vector) particle_filter(
      data array[] real y, data vector pf, real mu, real phi, real sigma, real nu);
}
data {
  int<lower=0> T;
  array[T] real y;  // In percent.
  vector[16] pf;
}
parameters {
  real mu;
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
  real<lower=2> nu;
}
model {
  mu ~ normal(0, 1);
  phi ~ normal(0, 1);
  sigma ~ gamma(2, 10);
  nu ~ gamma(2, 0.1);
  target += particle_loglik(y, pf, mu, phi, sigma, nu);
}
