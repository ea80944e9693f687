// The Lorenz (1963) system, with noise after each interval. Its first two coordinates are observed.
functions {
  vector slope(vector x, real s, real r, real b) {
    return [s * (x[2] - x[1]), x[1] * (r - x[3]) - x[2], x[1] * x[2] - b * x[3]]';
  }
  // The fourth-order Runge-Kutta method.
  vector flow(vector start, real s, real r, real b, real h, int substeps) {
    vector[3] x = start;
    for (k in 1 : substeps) {
      vector[3] k1 = slope(x, s, r, b);
      vector[3] k2 = slope(x + h / 2 * k1, s, r, b);
      vector[3] k3 = slope(x + h / 2 * k2, s, r, b);
      vector[3] k4 = slope(x + h * k3, s, r, b);
      x += h / 6 * (k1 + 2 * (k2 + k3) + k4);
    }
    return x;
  }
  vector initial_rng(real sigma_q, real s, real r, real b, real sigma_r, vector x0, real h,
                     int substeps) {
    return to_vector(normal_rng(flow(x0, s, r, b, h, substeps), sigma_q));
  }
  vector transition_rng(vector x, int t, real sigma_q, real s, real r, real b, real sigma_r,
                        vector x0, real h, int substeps) {
    return to_vector(normal_rng(flow(x, s, r, b, h, substeps), sigma_q));
  }
  real observation_lpdf(vector y, vector x, int t, real sigma_q, real s, real r, real b,
                        real sigma_r, vector x0, real h, int substeps) {
    return normal_lpdf(y | x[1 : 2], sigma_r);
  }
  vector observation_rng(vector x, int t, real sigma_q, real s, real r, real b, real sigma_r,
                         vector x0, real h, int substeps) {
    return to_vector(normal_rng(x[1 : 2], sigma_r));
  }
  real particle_loglik(data array[] vector y, data vector pf, real sigma_q, real s, real r, real b,
                       real sigma_r, vector x0, real h, int substeps);
  array[] vector particle_states_rng(data array[] vector y, data vector pf, real sigma_q, real s,
                                     real r, real b, real sigma_r, vector x0, real h, int substeps);
  tuple(vector, vector, matrix, matrix) particle_filter(
      data array[] vector y, data vector pf, real sigma_q, real s, real r, real b, real sigma_r,
      vector x0, real h, int substeps);
}
data {
  int<lower=0> T;
  array[T] vector[2] y;
  vector[3] x0;             // The state one interval before y[1].
  real<lower=0> h;          // The length of a sub-step.
  int<lower=1> substeps;    // In each interval.
  real<lower=0> sigma_r;    // The observations' sd.
  vector[16] pf;
}
parameters {
  real<lower=0> sigma_q;
  real<lower=0> s;
  real<lower=0> r;
  real<lower=0> b;
}
model {
  sigma_q ~ normal(0, 1);
  s ~ lognormal(log(10), 0.5);
  r ~ lognormal(log(28), 0.5);
  b ~ lognormal(log(8.0 / 3), 0.5);
  target += particle_loglik(y, pf, sigma_q, s, r, b, sigma_r, x0, h, substeps);
}
