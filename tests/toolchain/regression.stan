// With flat priors and known noise, the posterior is normal and known exactly.
functions {
  real partial_sum(array[] real y, int start, int end, vector mean) {
    return normal_lpdf(y | mean[start:end], 1);
  }
}
data {
  int<lower=0> N;
  vector[N] x;
  array[N] real y;
  int<lower=0, upper=1> verbose;
}
transformed data {
  real drawn = std_normal_rng();
  if (verbose) print("N is ", N);
}
parameters {
  vector[2] beta;
  real<lower=0> scale;
}
transformed parameters {
  real total = sum(beta);
}
model {
  if (beta[1] > 1000) reject("beta is huge");
  profile("likelihood") {
    target += reduce_sum_static(partial_sum, y, 5, beta[1] + beta[2] * x);
  }
  scale ~ gamma(3, 2);
}
generated quantities {
  real noise = std_normal_rng();
  real twice = 2 * total;
  real drawn_once = drawn;
}
