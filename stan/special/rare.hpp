// Special functions that few models need. A kernel includes this file only if it names one.
#ifndef PYSTANPF_SPECIAL_RARE_HPP
#define PYSTANPF_SPECIAL_RARE_HPP

#include "dual.hpp"

namespace pystanpf {

// Trigamma and its derivative, by Stirling's series at x + 10, and by reflection below zero.
inline Dual trigamma_and_slope(Pack at) {
  const Mask reflect = at <= 0.0;
  const Dual x = select(reflect, Dual(1.0 - at, -1.0), Dual(at, 1.0));
  const Dual r = 1.0 / (x + 10.0), s = r * r;
  Dual total = r + s * (0.5 + r * polynomial(s, 1. / 6, -1. / 30, 1. / 42, -1. / 30, 5. / 66,
                                             -691. / 2730, 7. / 6));
  for (double k = 0; k < 10; ++k) total = total + 1.0 / ((x + k) * (x + k));
  const Dual sine(sin(kPi * at), kPi * cos(kPi * at));
  return select(reflect, kPi * kPi / (sine * sine) - total, total);
}
inline Pack trigamma(Pack x) { return trigamma_and_slope(x).value; }
inline Pack trigamma_slope(Pack x) { return trigamma_and_slope(x).slope; }

// log I_0(x) - x and its derivative, for x >= 0: the power series, or Hankel's for a large x.
inline Dual scaled_bessel_and_slope(Pack at) {
  const Mask large = at > 20.0;
  const Dual x(at, 1.0), step = select(large, 0.125 / x, 0.25 * x * x);
  Dual term = 1.0, total = 1.0;
  for (double n = 1; n <= 40; ++n) {
    term = term * step * select(large, Pack((2 * n - 1) * (2 * n - 1) / n), Pack(1 / (n * n)));
    total = total + term;
  }
  return log(total) - select(large, 0.5 * log(2 * kPi * x), x);
}
inline Pack log_scaled_bessel(Pack x) { return scaled_bessel_and_slope(x).value; }
inline Pack log_scaled_bessel_slope(Pack x) { return scaled_bessel_and_slope(x).slope; }

// The root of w exp(w) = x that is above -1, or below it if `branch` is negative. Newton's method
// on w + log|w| starts from the series at the branch point, or from the leading logarithms.
inline Pack lambert_w(Pack x, Pack branch) {
  const Mask lower = branch < 0.0;
  const Pack gap = 2.0 + 2 * 2.718281828459045 * x;
  const Pack p = select(lower, -sqrt(gap), sqrt(gap)), log_x = log(fabs(x)), near = log1p(x);
  Pack w = select(lower, log_x - log(-log_x), near * (1.0 - log1p(near) / (2.0 + near)));
  w = select(gap < 0.5, polynomial(p, -1., 1., -1. / 3, 11. / 72), w);
  for (int round = 0; round < 6; ++round) {
    w = select(w == 0.0 || w == -1.0, w, w * (1.0 + log(x / w)) / (1.0 + w));
  }
  return w;
}

PYSTANPF_SHARED(trigamma)
PYSTANPF_SHARED(trigamma_slope)
PYSTANPF_SHARED(log_scaled_bessel)
PYSTANPF_SHARED(log_scaled_bessel_slope)
PYSTANPF_SHARED(lambert_w)

}  // namespace pystanpf

#endif
