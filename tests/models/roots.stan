// Independent states, each observed through a square root that it may have no right to.
functions {
  real initial_rng(vector shift, real sd) {
    return std_normal_rng();
  }
  real transition_rng(real x, int t, vector shift, real sd) {
    return std_normal_rng();
  }
  real observation_lpdf(real y, real x, int t, vector shift, real sd) {
    return normal_lpdf(y | sqrt(x + shift[t]), sd);
  }
  real particle_loglik(data array[] real y, data vector pf, vector shift, real sd);
}
data {
  int<lower=0> T;
  array[T] real y;
  vector[T] shift;
  vector[16] pf;
}
parameters {
  real<lower=0> sd;
}
model {
  sd ~ lognormal(0, 0.5);
  target += particle_loglik(y, pf, shift, sd);
}
