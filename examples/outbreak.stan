// An SEIR epidemic in whole people, with Euler-multinomial days and weekly reports.
functions {
  #include pystanpf.stanfunctions

  // How many of n people leave within one day, by each of two competing routes.
  array[] int exits_rng(int n, real first_rate, real second_rate) {
    real total = first_rate + second_rate;
    int leaving = binomial_rng(n, -expm1(-total));
    int first = binomial_rng(leaving, first_rate / total);
    return {first, leaving - first};
  }

  // The state is {susceptible, exposed, infectious, found this week}.
  array[] int transition_rng(array[] int x, int t, int N, vector contact, real beta, real finding,
                             real immune) {
    int S = x[1];
    int E = x[2];
    int I = x[3];
    int found = 0;  // An accumulator starts again after each report.
    for (day in 1 : 7) {
      int infected = binomial_rng(S, -expm1(-beta * contact[t] * I / N));
      int onsets = binomial_rng(E, -expm1(-1.0 / 4));
      array[2] int removed = exits_rng(I, finding, 1.0 / 6);  // Found and isolated, or recovered.
      S -= infected;
      E += infected - onsets;
      I += onsets - sum(removed);
      found += removed[1];
    }
    return {S, E, I, found};
  }

  // The outbreak starts one week before the first report.
  array[] int initial_rng(int N, vector contact, real beta, real finding, real immune) {
    return transition_rng({pf_round((N - 10) * (1 - immune)), 0, 10, 0}, 1, N, contact, beta,
                          finding, immune);
  }

  real observation_lpmf(int y, array[] int x, int t, int N, vector contact, real beta,
                        real finding, real immune) {
    return y < 0 ? 0 : neg_binomial_2_lpmf(y | x[4], 20);
  }
  int observation_rng(array[] int x, int t, int N, vector contact, real beta, real finding,
                      real immune) {
    return neg_binomial_2_rng(x[4], 20);
  }

  real particle_loglik(data array[] int y, data vector pf, int N, vector contact, real beta,
                       real finding, real immune);
  array[,] int particle_states_rng(data array[] int y, data vector pf, int N, vector contact,
                                   real beta, real finding, real immune);
}
data {
  int<lower=1> T;
  array[T] int<lower=-1> y;  // -1 marks a missing report.
  int<lower=10> N;
  vector<lower=0>[T] contact;  // A covariate: contacts in each week, relative to the usual.
  vector[16] pf;
}
parameters {
  real<lower=0> beta;
  real<lower=0> finding;
  real<lower=0, upper=1> immune;
}
model {
  beta ~ lognormal(log(0.6), 0.5);
  finding ~ lognormal(log(0.05), 0.7);
  immune ~ beta(4, 8);
  target += particle_loglik(y, pf, N, contact, beta, finding, immune);
}
generated quantities {
  array[T, 4] int x = particle_states_rng(y, pf, N, contact, beta, finding, immune);
}
