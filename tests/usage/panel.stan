// Series of different lengths under reduce_sum, each with a level of its own and a state that is a
// vector of size 1. The model reads the observations outside the filter if `anchored` is 1, and
// only a difference between two of them if it is 2.
functions {
  vector initial_rng(real level) {
    return [normal_rng(level, 1)]';
  }
  vector transition_rng(vector x, int t, real level) {
    return [normal_rng(level, 1)]';
  }
  real observation_lpdf(real y, vector x, int t, real level) {
    return lognormal_lpdf(y | x[1], 1);
  }
  real observation_rng(vector x, int t, real level) {
    return lognormal_rng(x[1], 1);
  }
  real particle_loglik(data array[] real y, data vector pf, real level);

  real some_series(array[] real level, int start, int end, data array[,] real sales,
                   data vector pf, array[] int steps, real shift) {
    real total = 0;
    for (g in start : end) {
      total += particle_loglik(sales[g, 1 : steps[g]], pf, level[g - start + 1] + shift);
    }
    return total;
  }
}
data {
  int G;
  array[G] int steps;
  array[G, max(steps)] real<lower=0.5> sales;
  int anchored;
  vector[16] pf;
}
transformed data {
  real shift = anchored == 2 ? sales[1, 2] - sales[1, 1] : anchored * sales[1, 1];
}
parameters {
  array[G] real level;
}
model {
  level ~ normal(0, 0.1);
  target += reduce_sum(some_series, level, 1, sales, pf, steps, shift);
}
