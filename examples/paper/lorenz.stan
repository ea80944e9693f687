// Lorenz-63 with its usual constants. Only the process noise is unknown.
functions {
  vector slope(vector x) {
    return [10 * (x[2] - x[1]), x[1] * (28 - x[3]) - x[2], x[1] * x[2] - 8.0 / 3 * x[3]]';
  }
  // 0.05 time units, by the fourth-order Runge-Kutta method.
  vector flow(vector start, int substeps) {
    real h = 0.05 / substeps;
    vector[3] x = start;
    for (k in 1 : substeps) {
      vector[3] k1 = slope(x);
      vector[3] k2 = slope(x + h / 2 * k1);
      vector[3] k3 = slope(x + h / 2 * k2);
      vector[3] k4 = slope(x + h * k3);
      x += h / 6 * (k1 + 2 * (k2 + k3) + k4);
    }
    return x;
  }
  vector initial_rng(real sigma_q, real sigma_r, vector x0, int substeps) {
    return to_vector(normal_rng(flow(x0, substeps), sigma_q));
  }
  vector transition_rng(vector x, int t, real sigma_q, real sigma_r, vector x0, int substeps) {
    return to_vector(normal_rng(flow(x, substeps), sigma_q));
  }
  real observation_lpdf(vector y, vector x, int t, real sigma_q, real sigma_r, vector x0,
                        int substeps) {
    return normal_lpdf(y | x[1 : 2], sigma_r);
  }
  vector observation_rng(vector x, int t, real sigma_q, real sigma_r, vector x0, int substeps) {
    return to_vector(normal_rng(x[1 : 2], sigma_r));
  }
  real particle_loglik(data array[] vector y, data vector pf, real sigma_q, real sigma_r,
                       vector x0, int substeps);
}
data {
  int<lower=0> T;
  array[T] vector[2] y;
  real<lower=0> sigma_r;
  vector[3] x0;
  int<lower=1> substeps;
  vector[16] pf;
}
parameters {
  real<lower=0> sigma_q;
}
model {
  sigma_q ~ normal(0, 1);
  target += particle_loglik(y, pf, sigma_q, sigma_r, x0, substeps);
}
