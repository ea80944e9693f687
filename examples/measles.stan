// Measles in a city, after He, Ionides and King (2010): SEIR in whole people, with school terms,
// births, visitors who bring infection, and gamma noise on the rate of transmission.
functions {
  #include pystanpf.stanfunctions

  // The state is {susceptible, exposed, infectious, cases this week}. Rates are per day.
  array[] int transition_rng(array[] int x, int t, int N, vector school, real R0, real amplitude,
                             real noise_sd, real reported, real susceptible) {
    int S = x[1];
    int E = x[2];
    int I = x[3];
    int cases = 0;
    real beta = R0 / 5 * (1 + amplitude * school[t]);
    for (day in 1 : 7) {
      real noise = gamma_rng(inv_square(noise_sd), inv_square(noise_sd));
      int births = poisson_rng(0.02 * N / 365);
      int infected = binomial_rng(S, -expm1(-beta * noise * (I + 1) / N));
      int onsets = binomial_rng(E, -expm1(-1.0 / 8));
      int recovered = binomial_rng(I, -expm1(-1.0 / 5));
      S += births - infected;
      E += infected - onsets;
      I += onsets - recovered;
      cases += recovered;
    }
    return {S, E, I, cases};
  }

  array[] int initial_rng(int N, vector school, real R0, real amplitude, real noise_sd,
                          real reported, real susceptible) {
    return transition_rng({pf_round(N * susceptible), 40, 30, 0}, 1, N, school, R0, amplitude,
                          noise_sd, reported, susceptible);
  }

  real observation_lpmf(int y, array[] int x, int t, int N, vector school, real R0, real amplitude,
                        real noise_sd, real reported, real susceptible) {
    return y < 0 ? 0 : neg_binomial_2_lpmf(y | reported * x[4], 70);
  }
  int observation_rng(array[] int x, int t, int N, vector school, real R0, real amplitude,
                      real noise_sd, real reported, real susceptible) {
    return neg_binomial_2_rng(reported * x[4], 70);
  }

  real particle_loglik(data array[] int y, data vector pf, int N, vector school, real R0,
                       real amplitude, real noise_sd, real reported, real susceptible);
}
data {
  int<lower=1> T;
  array[T] int<lower=-1> y;  // -1 marks a missing report.
  int<lower=1> N;
  vector<lower=-1, upper=1>[T] school;  // Positive in term, and -1 in the holidays.
  vector[16] pf;
}
parameters {
  real<lower=0> R0;
  real<lower=0, upper=1> amplitude;
  real<lower=0> noise_sd;
  real<lower=0, upper=1> reported;
  real<lower=0, upper=1> susceptible;  // At the start.
}
model {
  R0 ~ lognormal(log(20), 0.4);
  amplitude ~ beta(2, 2);
  noise_sd ~ lognormal(0, 0.7);
  reported ~ beta(5, 5);
  susceptible ~ beta(5, 95);
  target += particle_loglik(y, pf, N, school, R0, amplitude, noise_sd, reported, susceptible);
}
