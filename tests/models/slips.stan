// Independent states that are raised by 2 with chance p, and slips that the data can switch on.
functions {
  real initial_rng(real p, real lowest, real dropped) {
    real raised = uniform_rng(0, 1) < p;
    return normal_rng(2 * raised, 0.5);
  }
  real transition_rng(real x, int t, real p, real lowest, real dropped) {
    return initial_rng(p, lowest, dropped);
  }
  real observation_lpdf(real y, real x, int t, real p, real lowest, real dropped) {
    return normal_lpdf(y | x, x < lowest ? -1 : 0.6);
  }
  real proposal_rng(real x_prev, real y, int t, real p, real lowest, real dropped) {
    return normal_rng(y, 1);
  }
  real proposal_lpdf(real x, real x_prev, real y, int t, real p, real lowest, real dropped) {
    return normal_lpdf(x | y, 1) - dropped;
  }
  real transition_lpdf(real x, real x_prev, int t, real p, real lowest, real dropped) {
    return log_mix(p, normal_lpdf(x | 2, 0.5), normal_lpdf(x | 0, 0.5));
  }
  real particle_loglik(data array[] real y, data vector pf, real p, real lowest, real dropped);
}
data {
  int T;
  array[T] real y;
  real lowest;  // A state below it gets an invalid scale.
  real dropped;  // A constant that the proposal's density lacks.
  real floor_of_p;  // Below it, the generated quantity fails.
  vector[16] pf;
}
parameters {
  real<lower=0, upper=1> p;
}
model {
  target += particle_loglik(y, pf, p, lowest, dropped);
}
generated quantities {
  real wait = exponential_rng(p - floor_of_p);
}
