// One AR(1) series with a level, under priors and other terms that the data switch on.
functions {
  real initial_rng(real level) {
    return normal_rng(level, 1);
  }
  real transition_rng(real x, int t, real level) {
    return normal_rng(level + 0.6 * (x - level), 0.8);
  }
  real observation_lpdf(real y, real x, int t, real level) {
    return normal_lpdf(y | x, 1);
  }
  real particle_loglik(data array[] real y, data vector pf, real level);
  void reading_lp(real z, real level) {
    z ~ normal(level, 2);
  }
}
data {
  int T, K, U, N;
  array[T] real y;
  vector[N] z;  // Other data.
  real low, high, power;
  int prior;  // 1: normal. 2: narrow. 3: flat. 4: cut by a reject. 5: joined to the other data.
  int fault;  // Whether an index runs off its array above a level of 0.3.
  vector[16] pf;
}
parameters {
  real<lower=low, upper=high> level;
  array[U] unit_vector[3] direction;
  array[K > 0] real<lower=0> tau;
  vector[K] effects;
  ordered[U * 2] pair;
  array[U] tuple(real, vector[2]) parts;
}
model {
  if (prior == 1 || prior == 4) level ~ normal(0, 2);
  if (prior == 2) level ~ uniform(0.4, 0.45);
  if (prior == 4 && level < 0) reject("the level is negative");
  if (prior == 5) target += normal_lpdf(level | 0, 2) + normal_lpdf(z | level, 1);
  tau ~ cauchy(0, 1);
  if (K > 0) effects ~ normal(level, tau[1]);
  pair ~ std_normal();
  for (u in 1 : U) {
    parts[u].1 ~ std_normal();
    parts[u].2 ~ std_normal();
  }
  if (N > 0) {
    z ~ normal(level, 1);
    reading_lp(z[1], level);
  }
  target += power * particle_loglik(y, pf, level * [1, 1][fault && level > 0.3 ? 3 : 1]);
}
