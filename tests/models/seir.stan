// SEIR by Euler-multinomial steps, with gamma noise on transmission and overdispersed reports.
functions {
  array[] int exits_rng(int n, vector rates, real dt) {
    real total = sum(rates);
    if (total == 0) return {0, 0};
    int leaving = binomial_rng(n, -expm1(-total * dt));
    return multinomial_rng(rates / total, leaving);
  }
  array[] int transition_rng(array[] int x, int t, real beta, real sigma, real rho, real psi) {
    real dt = 0.25;
    int S = x[1], E = x[2], I = x[3], H = 0;
    for (step in 1 : 4) {
      real dw = gamma_rng(dt / square(sigma), 1 / square(sigma));
      array[2] int s = exits_rng(S, [beta * I / 60.0 * dw / dt, 0]', dt);
      array[2] int e = exits_rng(E, [1.5, 0.1]', dt);
      array[2] int i = exits_rng(I, [1, 0.1]', dt);
      S -= sum(s);
      E += s[1] - sum(e);
      I += e[1] - sum(i);
      H += i[1];
    }
    return {S, E, I, H};
  }
  array[] int initial_rng(real beta, real sigma, real rho, real psi) {
    return transition_rng({57, 0, 3, 0}, 1, beta, sigma, rho, psi);
  }
  real observation_lpmf(int y, array[] int x, int t, real beta, real sigma, real rho, real psi) {
    return neg_binomial_2_lpmf(y | rho * x[4], 1 / psi);
  }
  real particle_loglik(data array[] int y, data vector pf, real beta, real sigma, real rho,
                       real psi);
}
