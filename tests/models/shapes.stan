// One short AR(1) series with known noise, under priors that are hard to sample.
functions {
  real initial_rng(real level) {
    return normal_rng(level, 1);
  }
  real transition_rng(real x, int t, real level) {
    return normal_rng(level + 0.6 * (x - level), 0.8);
  }
  real observation_lpdf(real y, real x, int t, real level) {
    return normal_lpdf(y | x, 1);
  }
  real particle_loglik(data array[] real y, data vector pf, real level);
}
data {
  int T;
  array[T] real y;
  int K;
  int<lower=1, upper=3> shape;  // Two modes, a funnel, or a random walk of K steps.
  vector[16] pf;
}
parameters {
  real a;
  vector[K] z;
}
model {
  a ~ normal(0.2, 1);
  if (shape == 2) {
    z[1] ~ normal(0, 3);
    z[2 : ] ~ normal(0, exp(z[1] / 2));
  } else {
    z ~ normal(append_row(0, z[ : K - 1]), 1);
  }
  target += particle_loglik(y, pf, shape == 1 ? square(a) : a);
}
