// A level that two doses a step raise. The program centres the doses if `centred` is 1. The shares
// are those of three kinds of count, which are scored outside the filter.
functions {
  real initial_rng(vector dose, real effect, real sd) {
    return normal_rng(0, 1);
  }
  real transition_rng(real x, int t, vector dose, real effect, real sd) {
    return normal_rng(0.5 * x + effect * (dose[2 * t - 1] + dose[2 * t]), 0.1);
  }
  real observation_lpdf(real y, real x, int t, vector dose, real effect, real sd) {
    return normal_lpdf(y | x, sd);
  }
  real observation_rng(real x, int t, vector dose, real effect, real sd) {
    return normal_rng(x, sd);
  }
  real particle_loglik(data vector y, data vector pf, vector dose, real effect, real sd);
}
data {
  int T, centred;
  vector[T] y;
  vector[2 * T] dose;
  tuple(real, array[3] int) known;
  vector[16] pf;
}
transformed data {
  vector[2 * T] given = dose - centred * mean(dose);
}
parameters {
  real effect;
  simplex[3] shares;
}
model {
  effect ~ normal(0, 5);
  known.2 ~ multinomial(shares);
  target += particle_loglik(y, pf, given, effect, known.1);
}
