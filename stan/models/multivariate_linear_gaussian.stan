// A VAR(1) state of size D from x_0 = 0, seen through a known matrix H with independent noise.
// Any component of y may be NaN.
functions {
  vector initial_rng(matrix A, matrix L, matrix H, vector sigma_e) {
    return multi_normal_cholesky_rng(zeros_vector(rows(L)), L);
  }
  vector transition_rng(vector x, int t, matrix A, matrix L, matrix H, vector sigma_e) {
    return multi_normal_cholesky_rng(A * x, L);
  }
  real observation_lpdf(vector y, vector x, int t, matrix A, matrix L, matrix H, vector sigma_e) {
    real total = 0;
    for (m in 1 : rows(y)) {
      if (!is_nan(y[m])) {
        total += normal_lpdf(y[m] | H[m] * x, sigma_e[m]);
      }
    }
    return total;
  }
  vector observation_rng(vector x, int t, matrix A, matrix L, matrix H, vector sigma_e) {
    return to_vector(normal_rng(H * x, sigma_e));
  }
  real particle_loglik(data array[] vector y, data vector pf, matrix A, matrix L, matrix H,
                       vector sigma_e);
  array[] vector particle_states_rng(data array[] vector y, data vector pf, matrix A, matrix L,
                                     matrix H, vector sigma_e);
  tuple(vector, vector, matrix, matrix) particle_filter(
      data array[] vector y, data vector pf, matrix A, matrix L, matrix H, vector sigma_e);
}
data {
  int<lower=0> T;
  int<lower=1> D;
  int<lower=1> M;
  array[T] vector[M] y;
  matrix[M, D] H;
  vector[16] pf;
}
parameters {
  matrix[D, D] A;
  vector<lower=0>[D] sigma_v;
  cholesky_factor_corr[D] L_corr;
  vector<lower=0>[M] sigma_e;
}
model {
  to_vector(A) ~ normal(0, 0.5);
  sigma_v ~ gamma(2, 2);
  L_corr ~ lkj_corr_cholesky(2);
  sigma_e ~ gamma(2, 2);
  target += particle_loglik(y, pf, A, diag_pre_multiply(sigma_v, L_corr), H, sigma_e);
}
