// Counts whose log-mean is a random-walk level, with an optional slope, seasonal and covariates
//. Only proposal="twisted" follows a seasonal with few particles.
functions {
  // x = [level, the slope if there is one, this season's effect, the period - 2 before it]
  vector initial_rng(int period, matrix Z, vector b, real level_sd, vector slope_sd,
                     vector seasonal_sd, vector phi) {
    vector[rows(slope_sd) + period] x;
    for (d in 1 : rows(x)) {
      x[d] = normal_rng(0, d == 1 ? 5.0 : d <= 1 + rows(slope_sd) ? 0.1 : 1.0);
    }
    return x;
  }
  vector transition_rng(vector x, int t, int period, matrix Z, vector b, real level_sd,
                        vector slope_sd, vector seasonal_sd, vector phi) {
    int season = 2 + rows(slope_sd);
    vector[rows(x)] next = x;
    next[1] = normal_rng(x[1] + (rows(slope_sd) > 0 ? x[2] : 0), level_sd);
    if (rows(slope_sd) > 0) {
      next[2] = normal_rng(x[2], slope_sd[1]);
    }
    if (period > 1) {
      next[season] = normal_rng(-sum(x[season : ]), seasonal_sd[1]);
      for (d in season + 1 : rows(x)) {
        next[d] = x[d - 1];
      }
    }
    return next;
  }
  real log_mean(vector x, int t, int period, matrix Z, vector b, vector slope_sd) {
    return x[1] + (period > 1 ? x[2 + rows(slope_sd)] : 0) + (cols(Z) > 0 ? Z[t] * b : 0);
  }
  real observation_lpmf(int y, vector x, int t, int period, matrix Z, vector b, real level_sd,
                        vector slope_sd, vector seasonal_sd, vector phi) {
    real eta = log_mean(x, t, period, Z, b, slope_sd);
    if (y < 0) {
      return 0;
    }
    return rows(phi) > 0 ? neg_binomial_2_log_lpmf(y | eta, phi[1]) : poisson_log_lpmf(y | eta);
  }
  int observation_rng(vector x, int t, int period, matrix Z, vector b, real level_sd,
                      vector slope_sd, vector seasonal_sd, vector phi) {
    real eta = log_mean(x, t, period, Z, b, slope_sd);
    return rows(phi) > 0 ? neg_binomial_2_log_rng(eta, phi[1]) : poisson_log_rng(eta);
  }
  real particle_loglik(data array[] int y, data vector pf, int period, matrix Z, vector b,
                       real level_sd, vector slope_sd, vector seasonal_sd, vector phi);
  array[] vector particle_states_rng(data array[] int y, data vector pf, int period, matrix Z,
                                     vector b, real level_sd, vector slope_sd, vector seasonal_sd,
                                     vector phi);
  tuple(vector, vector, matrix, matrix) particle_filter(
      data array[] int y, data vector pf, int period, matrix Z, vector b, real level_sd,
      vector slope_sd, vector seasonal_sd, vector phi);
}
data {
  int<lower=0> T;
  array[T] int<lower=-1> y;  // -1 marks a missing count.
  int<lower=0, upper=1> slope;
  int<lower=1> period;  // 1 for no seasonal.
  int<lower=0, upper=1> negative_binomial;  // 0 for Poisson counts.
  int<lower=0> K;
  matrix[T, K] Z;  // Covariates, with no intercept. Leave it out if K is 0.
  vector[16] pf;
}
parameters {
  vector[K] b;
  real<lower=0> level_sd;
  vector<lower=0>[slope] slope_sd;
  vector<lower=0>[period > 1] seasonal_sd;
  vector<lower=0>[negative_binomial] phi;  // The variance is mean + mean^2 / phi.
}
model {
  b ~ normal(0, 5);
  level_sd ~ normal(0, 0.5);
  slope_sd ~ normal(0, 0.05);
  seasonal_sd ~ normal(0, 0.2);
  phi ~ lognormal(3, 1.5);
  target += particle_loglik(y, pf, period, Z, b, level_sd, slope_sd, seasonal_sd, phi);
}
