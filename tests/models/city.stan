// A product of two counts in each place where a program can have one.
functions {
  array[] int initial_rng(real b, int S, int parts) {
    return {S, 5000};
  }
  array[] int transition_rng(array[] int x, int t, real b, int S, int parts) {
    int n = poisson_rng(b * (x[1] * x[2] %/% parts) / 1e5);
    return {x[1] - n, n};
  }
  real observation_lpmf(int y, array[] int x, int t, real b, int S, int parts) {
    return poisson_lpmf(y | x[2] + 0.1);
  }
  int observation_rng(array[] int x, int t, real b, int S, int parts) {
    return poisson_rng(x[2] + 0.1);
  }
  real particle_loglik(data array[] int y, data vector pf, real b, int S, int parts);
}
data {
  int T;
  array[T] int y;
  int S, parts;
  array[3, 2] int others;  // For transformed data, the model, and generated quantities.
  vector[16] pf;
}
transformed data {
  int first = others[1, 1] * 5000 %/% others[1, 2];
}
parameters {
  real b;
}
model {
  target += 0 * (others[2, 1] * 5000 % others[2, 2]) + particle_loglik(y, pf, b, S, parts);
}
generated quantities {
  int last = others[3, 1] * 5000 %/% others[3, 2];
}
