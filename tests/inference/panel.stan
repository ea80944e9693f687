// Several AR(1) series with known noise, whose levels share a hierarchical prior.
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
  array[] real particle_states_rng(data array[] real y, data vector pf, real level);
}
data {
  int G;
  int T;
  array[G, T] real y;
  int<lower=0, upper=1> centred;
  int<lower=0, upper=2> fault;  // 1 never calls the filter, and 2 ignores pf.
  real ceiling;  // The program rejects any mu above it.
  vector[16] pf;
}
transformed data {
  real token = std_normal_rng();
  vector[16] settings = fault == 2 ? append_row([64, 1]', rep_vector(0, 14)) : pf;
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[G] raw;
}
transformed parameters {
  vector[G] level = centred ? raw : mu + tau * raw;
}
model {
  if (mu > ceiling) reject("mu is above the ceiling");
  mu ~ std_normal();
  tau ~ std_normal();
  raw ~ normal(centred ? mu : 0, centred ? tau : 1);
  if (fault != 1) {
    for (g in 1 : G) target += particle_loglik(y[g], settings, level[g]);
  }
}
generated quantities {
  array[T] real x = particle_states_rng(y[1], pf, level[1]);
  tuple(real, matrix[2, 3]) pair = (token, [[11, 12, 13], [21, 22, 23]]);
  real loglik = 0;
  for (g in 1 : G) loglik += particle_loglik(y[g], settings, level[g]);
}
