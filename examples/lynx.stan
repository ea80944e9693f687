// Log abundance as an AR(2), which is Gompertz growth with delayed density dependence. It cycles
// with the given period, and a disturbance shrinks by `damping` each year.
// The state is [this year's log abundance, last year's].
functions {
  vector initial_rng(real mu, vector a, real sigma, real tau) {
    return [normal_rng(mu, 1.5), normal_rng(mu, 1.5)]';
  }
  vector transition_rng(vector x, int t, real mu, vector a, real sigma, real tau) {
    return [normal_rng(mu + dot_product(a, x - mu), sigma), x[1]]';
  }
  real observation_lpdf(real y, vector x, int t, real mu, vector a, real sigma, real tau) {
    return normal_lpdf(y | x[1], tau);
  }
  real observation_rng(vector x, int t, real mu, vector a, real sigma, real tau) {
    return normal_rng(x[1], tau);
  }
  real particle_loglik(data array[] real y, data vector pf, real mu, vector a, real sigma,
                       real tau);
  array[] vector particle_states_rng(data array[] real y, data vector pf, real mu, vector a,
                                     real sigma, real tau);
}
data {
  int<lower=1> T;
  array[T] real y;  // The log of the number trapped.
  int<lower=0> H;   // Years to forecast.
  vector[16] pf;
}
parameters {
  real mu;
  real<lower=2> period;
  real<lower=0, upper=1> damping;
  real<lower=0> sigma;
  real<lower=0> tau;
}
transformed parameters {
  vector[2] a = [2 * damping * cos(2 * pi() / period), -square(damping)]';
}
model {
  mu ~ normal(7, 2);
  period ~ lognormal(log(10), 0.5);
  damping ~ beta(2, 2);
  sigma ~ gamma(2, 4);
  tau ~ lognormal(log(0.25), 0.3);
  target += particle_loglik(y, pf, mu, a, sigma, tau);
}
generated quantities {
  array[T] real log_abundance;
  array[H] real y_forecast;
  {
    array[T] vector[2] path = particle_states_rng(y, pf, mu, a, sigma, tau);
    log_abundance = path[ : , 1];
    // A forecast carries the last state on with the model's own functions.
    vector[2] x = path[T];
    for (h in 1 : H) {
      x = transition_rng(x, T + h, mu, a, sigma, tau);
      y_forecast[h] = observation_rng(x, T + h, mu, a, sigma, tau);
    }
  }
}
