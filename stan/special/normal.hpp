// Logarithms of the normal and the skew-normal distribution functions, at any distance.
#ifndef PYSTANPF_SPECIAL_NORMAL_HPP
#define PYSTANPF_SPECIAL_NORMAL_HPP

#include "dual.hpp"

namespace pystanpf {

// Past the fitted ratio's range, Laplace's continued fraction converges in a dozen terms.
inline Pack log_Phi(Pack z) {
  const Pack a = fabs(z);
  Pack ratio = normal_tail_ratio(smaller(kFittedTail, a));
  if (any(a > kFittedTail)) {
    Pack fraction = a;
    for (double n = 14; n > 0; --n) fraction = a + n / fraction;
    ratio = select(a > kFittedTail, 0.3989422804014327 / fraction, ratio);
  }
  const Pack tail = log(ratio) - 0.5 * a * a;
  return any(z > 0.0) ? select(z > 0.0, log1p(-exp(tail)), tail) : tail;
}

namespace skew {

// At -h and a shape a, both at least 0, the function is the integral from a to infinity of
// exp(-h^2 (1 + t^2) / 2) / (pi (1 + t^2)). In log(t - a) the trapezium rule converges
// geometrically.
inline Pack log_thin_tail(Pack h, Pack a) {
  constexpr double kStep = 0.15, kNearest = 1e-14, kFarthest = 1e15;
  const Pack half = 0.5 * h * h, base = 1.0 + a * a;
  const Pack scale = 1.0 / (h * h * a + h + 1.0 / (1.0 + a));
  Pack total = 0.0;
  Mask open = true;
  for (double u = kNearest; u < kFarthest && any(open); u *= std::exp(kStep)) {
    const Pack rise = scale * u * (2.0 * a + scale * u);
    const Pack term = u * exp(-half * rise) / (base + rise);
    total += select(open, term, Pack(0.0));
    open = open && term > 1e-16 * total;
  }
  return log(kStep / kPi * scale * total) - half * base;
}

}  // namespace skew

// The densities of the shapes a and -a add up to twice the normal's, and so do those at z and -z.
inline Pack log_skew_normal_cdf(Pack z, Pack shape) {
  const Pack h = fabs(z), thin = skew::log_thin_tail(h, fabs(shape)), plain = log_Phi(-h);
  const Pack thick = plain + log(2.0 - exp(thin - plain));
  const Pack below = select(shape > 0.0, thin, thick), above = select(shape > 0.0, thick, thin);
  const Pack sum = exp(below) + erf(h * 0.7071067811865476);
  return select(z > 0.0, select(sum < 0.5, log(sum), log1p(-exp(above))), below);
}

PYSTANPF_SHARED(log_Phi)
PYSTANPF_SHARED(log_skew_normal_cdf)

}  // namespace pystanpf

#endif
