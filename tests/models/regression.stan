// A regression with a latent AR(1), whose posterior can be given a hard shape.
functions {
  real initial_rng(vector mean, real s, real jumps) {
    return normal_rng(0, 1);
  }
  real transition_rng(real x, int t, vector mean, real s, real jumps) {
    real jumped = uniform_rng(0, 1) < jumps;
    real size = normal_rng(0, 5);
    return normal_rng((jumps > 0 ? 1 : 0.6) * x + jumped * size, s);
  }
  real observation_lpdf(real y, real x, int t, vector mean, real s, real jumps) {
    return normal_lpdf(y | mean[t] + x, 0.5);
  }
  real particle_loglik(data array[] real y, data vector pf, vector mean, real s, real jumps);
}
data {
  int T, K;
  array[T] real y;
  matrix[T, K] X;
  int<lower=0, upper=1> funnel;  // Whether the coefficients share a scale.
  int<lower=0, upper=1> squared;  // Whether the first acts through its square.
  real jumps;  // Their chance, in a state that is then a random walk.
  vector[16] pf;
}
parameters {
  real log_s;
  vector[K] b;
  array[funnel] real<lower=0> tau;
}
model {
  vector[K] effect = b;
  if (squared) effect[1] = square(b[1]);
  log_s ~ normal(-1, 1.5);
  tau ~ std_normal();
  b ~ normal(squared ? 0.2 : 0, funnel ? tau[1] : 1);
  target += particle_loglik(y, pf, K ? X * effect : zeros_vector(T), exp(log_s), jumps);
}
