// King and Ionides' model of influenza in a boarding school of 763 boys.
// The state is {susceptible, infected, in bed}.
functions {
  array[] int transition_rng(array[] int x, int t, real Beta, real mu_I, real rho) {
    array[3] int z = x;
    for (k in 1 : 12) {
      int infected = binomial_rng(z[1], 1 - exp(-Beta * z[2] / 763 / 12));
      int to_bed = binomial_rng(z[2], 1 - exp(-mu_I / 12));
      int recovered = binomial_rng(z[3], 1 - exp(-512.0 / 1540 / 12));
      z = {z[1] - infected, z[2] + infected - to_bed, z[3] + to_bed - recovered};
    }
    return z;
  }
  array[] int initial_rng(real Beta, real mu_I, real rho) {
    return transition_rng({762, 1, 0}, 1, Beta, mu_I, rho);
  }
  real observation_lpmf(int y, array[] int x, int t, real Beta, real mu_I, real rho) {
    return poisson_lpmf(y | rho * x[3] + 1e-6);
  }
  real particle_loglik(data array[] int y, data vector pf, real Beta, real mu_I, real rho);
}
