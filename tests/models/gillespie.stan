// An SIS epidemic, event by event, with binomial reports of each day's recoveries. It may die out.
functions {
  #include pystanpf.stanfunctions

  array[] int transition_rng(array[] int x, int t, real beta, real rho, real eta, int N) {
    int I = x[1];
    int H = 0;
    real clock = 0;
    while (1) {
      real infection = beta * I * (N - I) / N;
      real recovery = I;
      clock += exponential_rng(infection + recovery);
      if (clock > 1) break;
      int infected = bernoulli_rng(infection / (infection + recovery));
      I += 2 * infected - 1;
      H += 1 - infected;
    }
    return {I, H};
  }
  array[] int initial_rng(real beta, real rho, real eta, int N) {
    return transition_rng({pf_round(N * eta), 0}, 1, beta, rho, eta, N);
  }
  real observation_lpmf(int y, array[] int x, int t, real beta, real rho, real eta, int N) {
    return y < 0 ? 0 : binomial_lpmf(y | x[2], rho);
  }
  real particle_loglik(data array[] int y, data vector pf, real beta, real rho, real eta, int N);
}
