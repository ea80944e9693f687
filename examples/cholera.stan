// An epidemic whose reproduction number R drifts from week to week, seen through weekly deaths.
// Infections grow day by day at the rate (R - 1) / generation. They are counted in units of the
// deaths that they will cause, so the model needs no fatality ratio.
// The state is [log R, log infected, log deaths since the last report].
functions {
  vector run_week(real log_R, real log_infected, real generation) {
    real infected = exp(log_infected);
    real growth = exp(expm1(log_R) / generation);
    real deaths = 0;  // A counter that resets at each observation.
    for (day in 1 : 7) {
      deaths += infected / generation;
      infected *= growth;
    }
    return [log_R, log(infected), log(deaths)]';
  }
  vector initial_rng(real drift, real phi, real generation) {
    real log_R = normal_rng(0, 0.2);
    return run_week(log_R, normal_rng(log(100), 0.5), generation);
  }
  vector transition_rng(vector x, int t, real drift, real phi, real generation) {
    return run_week(normal_rng(x[1], drift), x[2], generation);
  }
  real observation_lpmf(int y, vector x, int t, real drift, real phi, real generation) {
    if (y == -1) return 0;  // An integer cannot be NaN, so -1 marks a missing count.
    return neg_binomial_2_log_lpmf(y | x[3], phi);
  }
  real particle_loglik(data array[] int y, data vector pf, real drift, real phi, real generation);
  array[] vector particle_states_rng(data array[] int y, data vector pf, real drift, real phi,
                                     real generation);
  tuple(vector, vector, matrix, matrix) particle_filter(data array[] int y, data vector pf,
                                                        real drift, real phi, real generation);
}
data {
  int<lower=0> T;
  array[T] int<lower=-1> y;
  real<lower=0> generation;  // The mean time between infections, in days.
  vector[16] pf;
}
parameters {
  real<lower=0> drift;  // The sd of a week's change in log R.
  real<lower=0> noise;  // The reports' coefficient of variation, beyond Poisson.
}
transformed parameters {
  real phi = inv_square(noise);
}
model {
  drift ~ gamma(2, 20);
  noise ~ gamma(4, 20);
  target += particle_loglik(y, pf, drift, phi, generation);
}
generated quantities {
  array[T] real R, expected_deaths;        // Given all the reports.
  vector[T] log_R_now, log_R_now_sd;       // Given those up to each week.
  {
    array[T] vector[3] x = particle_states_rng(y, pf, drift, phi, generation);
    R = exp(x[ : , 1]);
    expected_deaths = exp(x[ : , 3]);
    tuple(vector[T], vector[T], matrix[T, 3], matrix[T, 3]) filtered
        = particle_filter(y, pf, drift, phi, generation);
    log_R_now = filtered.3[ : , 1];
    log_R_now_sd = filtered.4[ : , 1];
  }
}
