// A cohort of unknown size dies out, and is counted with Poisson error until after it is gone.
functions {
  #include pystanpf.stanfunctions
  int initial_rng(real share, real survival, int N) {
    return pf_round(N * share);
  }
  int transition_rng(int x, int t, real share, real survival, int N) {
    return binomial_rng(x, survival);
  }
  real observation_lpmf(int y, int x, int t, real share, real survival, int N) {
    return y < 0 ? 0 : poisson_lpmf(y | 0.7 * x);
  }
  int observation_rng(int x, int t, real share, real survival, int N) {
    return poisson_rng(0.7 * x);
  }
  real particle_loglik(data array[] int y, data vector pf, real share, real survival, int N);
  array[] int particle_states_rng(data array[] int y, data vector pf, real share, real survival,
                                  int N);
}
data {
  int T;
  array[T] int y;
  int N;
  vector[16] pf;
}
parameters {
  real<lower=0, upper=1> share;
  real<lower=0, upper=1> survival;
}
model {
  share ~ beta(3, 3);
  survival ~ beta(6, 3);
  target += particle_loglik(y, pf, share, survival, N);
}
generated quantities {
  array[T] int x = particle_states_rng(y, pf, share, survival, N);
  vector[T] log_lik;
  array[T] int y_rep;
  for (t in 1 : T) {
    log_lik[t] = observation_lpmf(y[t] | x[t], t, share, survival, N);
    y_rep[t] = observation_rng(x[t], t, share, survival, N);
  }
  int x_next = transition_rng(x[T], T + 1, share, survival, N);
}
