// SIR compartments whose log transmission rate is a random walk, solved in one of two ways.
functions {
  vector slope(real time, vector u, real beta, real gamma) {
    real infections = beta * u[1] * u[2];
    return [-infections, infections - gamma * u[2]]';
  }
  vector initial_rng(vector p, int steps) {
    return [1 - p[4], p[4], normal_rng(p[1], 0.1)]';
  }
  vector transition_rng(vector x, int t, vector p, int steps) {
    vector[2] u = x[1 : 2];
    real beta = exp(x[3]);
    if (steps == 0) u = ode_rk45(slope, u, 0, {1.0}, beta, p[2])[1];
    for (k in 1 : steps) {
      real h = 1.0 / steps;
      vector[2] k1 = slope(0, u, beta, p[2]);
      vector[2] k2 = slope(0, u + h / 2 * k1, beta, p[2]);
      vector[2] k3 = slope(0, u + h / 2 * k2, beta, p[2]);
      u += h / 6 * (k1 + 2 * (k2 + k3) + slope(0, u + h * k3, beta, p[2]));
    }
    return append_row(u, normal_rng(x[3], p[3]));
  }
  real observation_lpdf(real y, vector x, int t, vector p, int steps) {
    return lognormal_lpdf(y | log(x[2]), 0.2);
  }
  real observation_rng(vector x, int t, vector p, int steps) {
    return lognormal_rng(log(x[2]), 0.2);
  }
  real particle_loglik(data array[] real y, data vector pf, vector p, int steps);
}
data {
  int<lower=1> T;
  array[T] real y;
  int<lower=0> steps;  // Of Runge-Kutta by hand, or 0 for ode_rk45.
  vector[16] pf;
}
parameters {
  vector[4] p;
}
model {
  target += particle_loglik(y, pf, p, steps);
}
