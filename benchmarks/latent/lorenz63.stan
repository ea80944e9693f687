// Lorenz-63 with every state a parameter. `z` holds the states, or else their innovations.
functions {
  // In scalars, which Stan's autodiff runs faster than vectors of size 3.
  vector flow(vector start, real s, real r, real b, data real h, int substeps) {
    real x = start[1], y = start[2], z = start[3];
    for (k in 1 : substeps) {
      real x1 = s * (y - x), y1 = x * (r - z) - y, z1 = x * y - b * z;
      real xa = x + h / 2 * x1, ya = y + h / 2 * y1, za = z + h / 2 * z1;
      real x2 = s * (ya - xa), y2 = xa * (r - za) - ya, z2 = xa * ya - b * za;
      real xb = x + h / 2 * x2, yb = y + h / 2 * y2, zb = z + h / 2 * z2;
      real x3 = s * (yb - xb), y3 = xb * (r - zb) - yb, z3 = xb * yb - b * zb;
      real xc = x + h * x3, yc = y + h * y3, zc = z + h * z3;
      x += h / 6 * (x1 + 2 * (x2 + x3) + s * (yc - xc));
      y += h / 6 * (y1 + 2 * (y2 + y3) + xc * (r - zc) - yc);
      z += h / 6 * (z1 + 2 * (z2 + z3) + xc * yc - b * zc);
    }
    return [x, y, z]';
  }
}
data {
  int<lower=1> T;
  array[T] vector[2] y;
  vector[3] x0;
  real<lower=0> h;
  int<lower=1> substeps;
  real<lower=0> sigma_r;
  int<lower=0, upper=1> centred;
}
parameters {
  real<lower=0> sigma_q;
  real<lower=0> s;
  real<lower=0> r;
  real<lower=0> b;
  array[T] vector[3] z;
}
model {
  vector[3] x = x0;
  sigma_q ~ normal(0, 1);
  s ~ lognormal(log(10), 0.5);
  r ~ lognormal(log(28), 0.5);
  b ~ lognormal(log(8.0 / 3), 0.5);
  for (t in 1 : T) {
    vector[3] expected = flow(x, s, r, b, h, substeps);
    if (centred) {
      z[t] ~ normal(expected, sigma_q);
      x = z[t];
    } else {
      z[t] ~ std_normal();
      x = expected + sigma_q * z[t];
    }
    y[t] ~ normal(x[1 : 2], sigma_r);
  }
}
