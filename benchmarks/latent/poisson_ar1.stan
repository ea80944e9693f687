// A Poisson regression with an AR(1) in the log-rate, and every state a parameter, non-centred.
data {
  int<lower=1> T;
  int<lower=1> K;
  array[T] int<lower=0> y;
  matrix[T, K] Z;
}
parameters {
  vector[K] b;
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
  vector[T] z;
}
model {
  vector[T] x = z * sigma;
  x[1] /= sqrt(1 - phi * phi);
  for (t in 2 : T) {
    x[t] += phi * x[t - 1];
  }
  b ~ normal(0, 5);
  phi ~ normal(0, 1);
  sigma ~ gamma(2, 2);
  z ~ std_normal();
  y ~ poisson_log_glm(Z, x, b);
}
