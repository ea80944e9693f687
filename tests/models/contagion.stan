// A panel of counts, each of which raises the next one's rate. The states are independent, so
// quadrature gives the likelihood. `layout` chooses how the series are summed, `lag` which count a
// step reads, and `copied` whether it reads them from a reversed copy.
functions {
  real initial_rng(real level, real gain, array[] int past, int lag) {
    return normal_rng(level, 1.5);
  }
  real transition_rng(real x, int t, real level, real gain, array[] int past, int lag) {
    return normal_rng(level, 1.5);
  }
  real rate(real x, int t, real gain, array[] int past, int lag) {
    return exp(x) + (t > lag ? gain * past[t - lag] : 0);
  }
  real observation_lpmf(int y, real x, int t, real level, real gain, array[] int past, int lag) {
    return poisson_lpmf(y | rate(x, t, gain, past, lag));
  }
  int observation_rng(real x, int t, real level, real gain, array[] int past, int lag) {
    return poisson_rng(rate(x, t, gain, past, lag));
  }
  real particle_loglik(data array[] int y, data vector pf, real level, real gain, array[] int past,
                       int lag);
  array[] real particle_states_rng(data array[] int y, data vector pf, real level, real gain,
                                   array[] int past, int lag);
  tuple(vector, vector, vector, vector) particle_filter(data array[] int y, data vector pf,
                                                        real level, real gain, array[] int past,
                                                        int lag);

  real some(array[] real level, int start, int end, data array[,] int cases, data vector pf,
            real gain, array[,] int past, int lag) {
    real total = 0;
    for (g in start : end) {
      total += particle_loglik(cases[g], pf, level[g - start + 1], gain, past[g], lag);
    }
    return total;
  }
  vector job(vector gain, vector level, data array[] real pf, data array[] int y) {
    return [particle_loglik(y, to_vector(pf), level[1], gain[1], y, 1)]';
  }
}
data {
  int G, T;
  array[G, T] int<lower=0> cases;
  int layout, lag, copied;
  vector[16] pf;
}
transformed data {
  array[G, T] int past = cases;
  if (copied) for (g in 1 : G) past[g] = reverse(cases[g]);
}
parameters {
  array[G] real level;
  real gain;
}
model {
  if (layout == 0) target += some(level, 1, G, cases, pf, gain, past, lag);
  if (layout == 1) target += reduce_sum(some, level, 1, cases, pf, gain, past, lag);
  if (layout == 2) {
    array[G] vector[1] own;
    own[ : , 1] = level;
    target += map_rect(job, [gain]', own, rep_array(to_array_1d(pf), G), cases);
  }
  if (layout == 3) target += 2 * some(level, 1, G, cases, pf, gain, past, lag);
  if (layout == 4) target += log_sum_exp(some(level, 1, G, cases, pf, gain, past, lag), -50);
}
generated quantities {
  vector[G] loglik, again, ess, last;
  for (g in 1 : G) {
    ess[g] = particle_filter(cases[g], pf, level[g], gain, past[g], lag).2[1];
    loglik[g] = sum(particle_filter(cases[g], pf, level[g], gain, past[g], lag).1);
    last[g] = particle_states_rng(cases[g], pf, level[g], gain, past[g], lag)[T];
  }
  for (i in 1 : G) again[i] = sum(particle_filter(cases[i], pf, level[i], gain, past[i], lag).1);
}
