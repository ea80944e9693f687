// Ways to meet an infinite slope or a NaN that cannot matter. `which` picks one.
functions {
  // Each is sqrt(q * gap).
  real scale(int which, real q, real gap) {
    if (which == 1) return cbrt(q * gap) ^ 1.5;
    if (which == 2) return hypot(sqrt(0.36 * q * gap), sqrt(0.64 * q * gap));
    if (which == 3) return exp(0.5 * log(q * gap));
    if (which == 4) return inv(inv_sqrt(q * gap));
    if (which == 5) return norm2(sqrt(q) * [0.6 * sqrt(gap), 0.8 * sqrt(gap)]');
    if (which == 6) return sqrt(q * gap) + acos(1 - q * gap * (gap == 0));
    if (which == 7) return pow(q * gap, 0.25 + 0.25 * q / q);
    if (which == 8) return sum(cbrt(q * [gap, 0]')) ^ 1.5;
    return sqrt(q * gap);
  }
  real initial_rng(real q, data int which, data vector time, data matrix Z) {
    return normal_rng(0, 1);
  }
  real transition_rng(real x, int t, real q, data int which, data vector time, data matrix Z) {
    return normal_rng(x, scale(which, q, time[t] - time[t - 1]));
  }
  // A reading under -100 is missing.
  real observation_lpdf(real y, real x, int t, real q, data int which, data vector time,
                        data matrix Z) {
    real shift = which % 2 ? Z[t] * [q, q]' : sum([Z[t], Z[t]] * [q, q]') / 2;
    real mu = x + shift;
    if (y < -100) return 0;
    return normal_lpdf(y | mu, 0.5);
  }
  real particle_loglik(data array[] real y, data vector pf, real q, data int which,
                       data vector time, data matrix Z);
}
data {
  int T, which;
  array[T] real y;
  vector[T] time;
  matrix[T, 2] Z;
  vector[16] pf;
}
parameters {
  real q;
}
model {
  target += particle_loglik(y, pf, q, which, time, Z);
}
