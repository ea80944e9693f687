// Ricker's model with every state a parameter. `z` holds the states, or else their innovations.
data {
  int<lower=1> T;
  array[T] int<lower=0> y;
  int<lower=0, upper=1> centred;
}
parameters {
  real log_r;
  real<lower=0> sigma;
  real<lower=0> phi;
  vector[T] z;
}
model {
  log_r ~ normal(3, 1.5);
  sigma ~ lognormal(-1, 0.75);
  phi ~ lognormal(2, 1.5);
  if (centred) {
    z[1] ~ normal(1, 1);
    z[2 : T] ~ normal(log_r + z[1 : T - 1] - exp(z[1 : T - 1]), sigma);
    y ~ poisson_log(log(phi) + z);
  } else {
    vector[T] x;
    x[1] = 1 + z[1];
    for (t in 2 : T) {
      x[t] = log_r + x[t - 1] - exp(x[t - 1]) + sigma * z[t];
    }
    z ~ std_normal();
    y ~ poisson_log(log(phi) + x);
  }
}
