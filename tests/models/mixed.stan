// A count beside a continuous part, a gap in time before each observation, missing counts, and
// settings that are built in Stan.
functions {
  #include pystanpf.stanfunctions

  vector initial_rng(real survival, real sd, array[] real gap, int grow_at) {
    return [8, normal_rng(0, sd)]';
  }
  vector transition_rng(data vector x, int t, real survival, real sd, array[] real gap,
                        int grow_at) {
    int count = binomial_rng(to_int(x[1]), survival ^ gap[t]) + poisson_rng(exp(x[2]) * gap[t]);
    vector[2] next = [count, normal_rng(0.8 * x[2], sd * sqrt(gap[t])) + logistic_rng(0, sd / 9)]';
    return t == grow_at ? append_row(next, 0) : next;
  }
  real observation_lpmf(array[] int y, vector x, int t, real survival, real sd, array[] real gap,
                        int grow_at) {
    return y[1] == -1 ? 0 : poisson_lpmf(y | x[1] + 0.5);
  }
  real particle_loglik(data array[,] int y, data vector pf, real survival, real sd,
                       array[] real gap, int grow_at);
  array[] vector particle_states_rng(data array[,] int y, data vector pf, real survival, real sd,
                                     array[] real gap, int grow_at);
  tuple(vector, vector, matrix, matrix) particle_filter(data array[,] int y, data vector pf,
                                                        real survival, real sd, array[] real gap,
                                                        int grow_at);
}
data {
  int T;
  int G;
  array[T, 2] int y;
  array[G] real gap;
  int grow_at;
  vector[16] pf;
}
parameters {
  real survival;
  real sd;
}
model {
  target += particle_loglik(y, pf, survival, sd, gap, grow_at);
}
generated quantities {
  array[T] vector[2] x = particle_states_rng(y, pf, survival, sd, gap, grow_at);
  tuple(vector[T], vector[T], matrix[T, 2], matrix[T, 2]) filtered
    = particle_filter(y, pf, survival, sd, gap, grow_at);
  real constant_arguments = particle_loglik(y, pf, 0.5, 1, gap[:], 0);
  array[4] vector[16] made = {
    pf_default(8, 2), pf_exact(8, 2), pf_paper(8, 2),
    pf_with_discount(pf_with_ess_threshold(pf_with_noise(pf_with_gradient(pf_with_resampling(
      pf_with_proposal([8, 2]', pf_ukf()), pf_soft()), pf_mop()), pf_lattice()), 0), 0.5)
  };
}
