// Three models with one AR(1) state. The first takes a tuple and a matrix, the second counts, and
// the third has a density that only the autodiff kernel can run.
functions {
  real initial_rng(tuple(real, vector) p) {
    return normal_rng(0, p.2[1]);
  }
  real transition_rng(real x, int t, tuple(real, vector) p) {
    return normal_rng(p.1 * x, p.2[1]);
  }
  real observation_lpdf(row_vector y, real x, int t, tuple(real, vector) p) {
    if (y[1] == 77) print("at ", t, ": ", y, " and ", (p.1, {1, 2}));
    if (y[1] == 88 && x > 0) fatal_error("no \ good {}: ", y[2]);
    return normal_lpdf(y | x, p.2[2]);
  }
  real particle_loglik(data matrix y, data vector pf, tuple(real, vector) p);

  real initial_rng(real phi, real sigma) {
    return normal_rng(0, sigma);
  }
  real transition_rng(real x, int t, real phi, real sigma) {
    return normal_rng(phi * x, sigma);
  }
  real observation_lpmf(int y, real x, int t, real phi, real sigma) {
    return poisson_log_lpmf(y | x);
  }
  real particle_loglik(data array[] int y, data vector pf, real phi, real sigma);

  real halved(real x, int times) {
    return times == 0 ? x : halved(x / 2, times - 1);
  }
  real observation_lpdf(real y, real x, int t, real phi, real sigma) {
    return normal_lpdf(y | x, halved(4 * sigma, 2));
  }
  real particle_loglik(data array[] real y, data vector pf, real phi, real sigma);
}
data {
  int which;
  int T;
  matrix[T, 2] y;
  array[T] int counts;
  vector[16] pf;
}
parameters {
  real phi;
  vector[2] scales;
}
model {
  if (which == 1) target += particle_loglik(y, pf, (phi, scales));
  if (which == 2) target += particle_loglik(counts, pf, phi, scales[1]);
  if (which == 3) target += particle_loglik(to_array_1d(y[ : , 1]), pf, phi, scales[1]);
}
