// Several volatilities with correlated returns, and every state a parameter, non-centred.
data {
  int<lower=1> T;
  int<lower=1> K;
  matrix[T, K] y;
}
parameters {
  vector[K] mu;
  vector<lower=-1, upper=1>[K] phi;
  vector<lower=0>[K] sigma;
  cholesky_factor_corr[K] L;
  matrix[K, T] z;
}
model {
  matrix[K, T] h = diag_pre_multiply(sigma, z);
  h[ : , 1] ./= sqrt(1 - square(phi));
  for (t in 2 : T) {
    h[ : , t] += phi .* h[ : , t - 1];
  }
  h += rep_matrix(mu, T);
  mu ~ normal(0, 1);
  (phi + 1) / 2 ~ beta(20, 1.5);
  sigma ~ gamma(2, 10);
  L ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  to_vector(mdivide_left_tri_low(L, y' .* exp(-h / 2))) ~ std_normal();
  target += -sum(h) / 2 - T * sum(log(diagonal(L)));
}
