// A population that may go extinct: a Ricker mean with lognormal weather, negative binomial
// offspring, and surveys that sometimes find nothing. The state is [adults, the mean they came from].
functions {
  vector transition_rng(data vector x, int t, real r, real k, real miss) {
    int n = to_int(x[1]);
    real expected = lognormal_rng(log(n) + r * (1 - n / 10.0), 0.3);
    return [neg_binomial_2_rng(expected, k * n), expected]';
  }
  vector initial_rng(real r, real k, real miss) {
    return [poisson_rng(3), 3]';
  }
  real observation_lpmf(int y, vector x, int t, real r, real k, real miss) {
    return log_mix(miss, y == 0 ? 0 : negative_infinity(), poisson_lpmf(y | 0.7 * x[1]));
  }
  real particle_loglik(data array[] int y, data vector pf, real r, real k, real miss);
}
