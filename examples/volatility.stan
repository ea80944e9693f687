functions {
  real initial_rng(real mu, real phi, real sigma) {
    return normal_rng(mu, sigma / sqrt(1 - square(phi)));
  }
  real transition_rng(real x, int t, real mu, real phi, real sigma) {
    return normal_rng(mu + phi * (x - mu), sigma);
  }
  real observation_lpdf(real y, real x, int t, real mu, real phi, real sigma) {
    return normal_lpdf(y | 0, exp(x / 2));
  }
  real particle_loglik(data array[] real y, data vector pf, real mu, real phi, real sigma);
}
data { int<lower=0> T; array[T] real y; vector[16] pf; }
parameters { real mu; real<lower=-1, upper=1> phi; real<lower=0> sigma; }
model {
  mu ~ normal(0, 1);  phi ~ normal(0, 1);  sigma ~ gamma(2, 10);
  target += particle_loglik(y, pf, mu, phi, sigma);
}
