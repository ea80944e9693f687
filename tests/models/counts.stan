// A count with binomial survival and Poisson arrivals.
functions {
  int initial_rng(real survival, real arrivals) {
    return poisson_rng(10);
  }
  int transition_rng(int x, int t, real survival, real arrivals) {
    return binomial_rng(x, survival) + poisson_rng(arrivals);
  }
  real observation_lpmf(int y, int x, int t, real survival, real arrivals) {
    return poisson_lpmf(y | x + 0.1);
  }
  real particle_loglik(data array[] int y, data vector pf, real survival, real arrivals);
}
data {
  int<lower=0> T;
  array[T] int y;
  vector[16] pf;
}
parameters {
  real<lower=0, upper=1> survival;
  real<lower=0> arrivals;
}
model {
  survival ~ beta(2, 2);
  arrivals ~ gamma(2, 0.5);
  target += particle_loglik(y, pf, survival, arrivals);
}
