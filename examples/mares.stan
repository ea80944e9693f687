// A panel of count series of different lengths, each observed at its own times. The log-rate is a
// mare's own level, plus shared covariates, plus an Ornstein-Uhlenbeck process.
functions {
  real initial_rng(vector time, vector trend, real timescale, real sigma) {
    return normal_rng(0, sigma);
  }
  real transition_rng(real x, int t, vector time, vector trend, real timescale, real sigma) {
    real kept = exp(-(time[t] - time[t - 1]) / timescale);
    return normal_rng(kept * x, sigma * sqrt(1 - square(kept)));
  }
  real observation_lpmf(int y, real x, int t, vector time, vector trend, real timescale,
                        real sigma) {
    return poisson_log_lpmf(y | trend[t] + x);
  }
  real particle_loglik(data array[] int y, data vector pf, vector time, vector trend,
                       real timescale, real sigma);
  array[] real particle_states_rng(data array[] int y, data vector pf, vector time, vector trend,
                                   real timescale, real sigma);

  real some_mares(array[] real level, int start, int end, data array[] int y, data vector pf,
                  array[] int first, array[] int last, vector time, vector cycle, real timescale,
                  real sigma) {
    real total = 0;
    for (m in start : end) {
      int a = first[m], b = last[m];
      total += particle_loglik(y[a : b], pf, time[a : b], level[m - start + 1] + cycle[a : b],
                               timescale, sigma);
    }
    return total;
  }
}
data {
  int<lower=1> N;  // Counts, one mare after another.
  int<lower=1> M;  // Mares.
  array[N] int<lower=0> y;
  vector[N] time;  // In cycles: a mare ovulates at 0 and 1.
  array[M] int<lower=1, upper=N> first, last;
  vector[16] pf;
}
transformed data {
  matrix[N, 2] Z = append_col(sin(2 * pi() * time), cos(2 * pi() * time));
}
parameters {
  real mu;
  real<lower=0> tau;
  vector<offset=mu, multiplier=tau>[M] level;
  vector[2] beta;
  real<lower=0> timescale;
  real<lower=0> sigma;
}
model {
  mu ~ normal(2.5, 1);
  tau ~ gamma(2, 6);
  level ~ normal(mu, tau);
  beta ~ normal(0, 1);
  timescale ~ lognormal(log(0.25), 0.5);
  sigma ~ gamma(2, 10);
  target += reduce_sum(some_mares, to_array_1d(level), 1, y, pf, first, last, time, Z * beta,
                       timescale, sigma);
}
generated quantities {
  vector[N] rate;
  for (m in 1 : M) {
    int a = first[m], b = last[m];
    vector[b - a + 1] trend = level[m] + Z[a : b] * beta;
    rate[a : b] = exp(trend + to_vector(particle_states_rng(y[a : b], pf, time[a : b], trend,
                                                            timescale, sigma)));
  }
}
