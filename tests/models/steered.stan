// The user's own proposal, for the autodiff kernel.
functions {
  real initial_rng(tuple(real, real) p) {
    return normal_rng(0, p.2);
  }
  real transition_rng(real x, int t, tuple(real, real) p) {
    return normal_rng(p.1 * x, p.2);
  }
  real observation_lpdf(real y, real x, int t, tuple(real, real) p) {
    return skew_normal_lpdf(y | x, 1, 0);
  }
  real proposal_rng(real x_prev, real y, int t, tuple(real, real) p) {
    return normal_rng((p.1 * x_prev + y) / 2, 0.9);
  }
  real proposal_lpdf(real x, real x_prev, real y, int t, tuple(real, real) p) {
    return normal_lupdf(x | (p.1 * x_prev + y) / 2, 0.9);
  }
  real transition_lpdf(real x, real x_prev, int t, tuple(real, real) p) {
    return normal_lupdf(x | p.1 * x_prev, p.2);
  }
  real particle_loglik(data array[] real y, data vector pf, tuple(real, real) p);
}
data {
  int T;
  array[T] real y;
  vector[16] pf;
}
parameters {
  real phi;
  real sigma;
}
model {
  target += particle_loglik(y, pf, (phi, sigma));
}
