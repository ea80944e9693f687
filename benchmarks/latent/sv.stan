// Stochastic volatility with every state a parameter, non-centred.
data {
  int<lower=1> T;
  vector[T] y;
}
parameters {
  real mu;
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma;
  vector[T] z;
}
model {
  vector[T] h = z * sigma;
  h[1] /= sqrt(1 - phi * phi);
  for (t in 2 : T) {
    h[t] += phi * h[t - 1];
  }
  mu ~ normal(0, 1);
  phi ~ normal(0, 1);
  sigma ~ gamma(2, 10);
  z ~ std_normal();
  y ~ normal(0, exp((h + mu) / 2));
}
