// A chain-binomial SIR epidemic, with overdispersed reports of each interval's new infections.
// The state is {susceptible, infected, infections since the last observation}.
functions {
  array[] int transition_rng(array[] int x, int t, real beta, real gamma, real rho, real phi,
                             array[] int start, int population, int substeps) {
    int S = x[1];
    int I = x[2];
    int cases = 0;  // A counter that resets at each observation.
    for (k in 1 : substeps) {
      int infected = binomial_rng(S, -expm1(-beta * I / population / substeps));
      int recovered = binomial_rng(I, -expm1(-gamma / substeps));
      S -= infected;
      I += infected - recovered;
      cases += infected;
    }
    return {S, I, cases};
  }
  array[] int initial_rng(real beta, real gamma, real rho, real phi, array[] int start,
                          int population, int substeps) {
    return transition_rng(start, 1, beta, gamma, rho, phi, start, population, substeps);
  }
  // The 0.1 lets a report follow an interval with no infections.
  real observation_lpmf(int y, array[] int x, int t, real beta, real gamma, real rho, real phi,
                        array[] int start, int population, int substeps) {
    return y < 0 ? 0 : neg_binomial_2_lpmf(y | rho * x[3] + 0.1, phi);
  }
  int observation_rng(array[] int x, int t, real beta, real gamma, real rho, real phi,
                      array[] int start, int population, int substeps) {
    return neg_binomial_2_rng(rho * x[3] + 0.1, phi);
  }
  real particle_loglik(data array[] int y, data vector pf, real beta, real gamma, real rho,
                       real phi, array[] int start, int population, int substeps);
  array[,] int particle_states_rng(data array[] int y, data vector pf, real beta, real gamma,
                                   real rho, real phi, array[] int start, int population,
                                   int substeps);
  tuple(vector, vector, matrix, matrix) particle_filter(
      data array[] int y, data vector pf, real beta, real gamma, real rho, real phi,
      array[] int start, int population, int substeps);
}
data {
  int<lower=0> T;
  array[T] int<lower=-1> y;  // -1 marks a missing count.
  int<lower=1> population;
  array[2] int<lower=0> start;  // Susceptible and infected, one interval before y[1].
  int<lower=1> substeps;
  vector[16] pf;
}
parameters {
  real<lower=0> beta;           // Infectious contacts in an interval.
  real<lower=0> gamma;          // Recoveries in an interval.
  real<lower=0, upper=1> rho;   // The share of infections that is reported.
  real<lower=0> phi;            // The reports' precision.
}
model {
  beta ~ lognormal(0, 1);
  gamma ~ lognormal(-0.7, 0.7);
  rho ~ beta(2, 2);
  phi ~ gamma(2, 0.1);
  target += particle_loglik(y, pf, beta, gamma, rho, phi, start, population, substeps);
}
