// The gamma quantile on the log scale, and its derivative in the shape.
//
// With P(a, x) = x^a e^-x S / Gamma(a + 1) and S = sum of x^n / ((a + 1) ... (a + n)), log P is
// concave in log x with slope a / S, so Newton's method converges from any start. The series
// grows with the root of the shape; past kNearlyNormal a Cornish-Fisher expansion replaces it.
#ifndef PYSTANPF_DRAW_GAMMA_HPP
#define PYSTANPF_DRAW_GAMMA_HPP

#include "../simd/special.hpp"
#include "quantiles.hpp"

namespace pystanpf {
namespace gamma_draw {

constexpr double kNearlyNormal = 2000;
// Any nearer to 1, the rounding in log P would exceed what is left of the tail.
constexpr double kHighest = 1 - 1e-10;
constexpr int kMostTerms = 2000;

struct Expansion {
  Pack x, by_z, by_shape;
};

// x = a + sqrt(a) z + c0(z) + c1(z) / sqrt(a) + c2(z) / a + c3(z) / a^(3/2), and its partials.
inline Expansion expand(Pack z, Pack a) {
  const Pack root = sqrt(a), h = 1.0 / root, s = z * z;
  const Pack c1 = z * (s - 7.0) * (1. / 36), c2 = polynomial(s, 16., -7., -3.) * (1. / 810);
  const Pack c3 = z * polynomial(s, -433., 256., 9.) * (1. / 38880);
  const Pack d1 = (3.0 * s - 7.0) * (1. / 36), d2 = z * polynomial(s, -14., -12.) * (1. / 810);
  const Pack d3 = polynomial(s, -433., 768., 45.) * (1. / 38880);
  return {a + root * z + (s - 1.0) * (1. / 3) + h * (c1 + h * (c2 + h * c3)),
          root + z * (2. / 3) + h * (d1 + h * (d2 + h * d3)),
          1.0 + 0.5 * h * (z - h * h * (c1 + h * (2.0 * c2 + 3.0 * h * c3)))};
}

// Calls add(term, 1 / (a + n)) for n = 1, 2, ... until the terms of S vanish, and returns S.
template <class Add>
Pack series(Pack x, Pack a, Mask wanted, Add add) {
  Pack term = select(wanted, Pack(1.0), Pack(0.0)), total = 1.0;
  for (int n = 1; n < kMostTerms && any(term > 1e-17 * total); ++n) {
    const Pack inverse = 1.0 / (a + double(n));
    term *= x * inverse;
    total += term;
    add(term, inverse);
  }
  return total;
}

}  // namespace gamma_draw

Pack log_gamma_quantile(Pack u, Pack a) {
  using namespace gamma_draw;
  u = smaller(u, kHighest);
  const Pack z = normal_quantile(u), log_u = log(u), log_norm = log_gamma(a + 1.0);
  // The first term of the series bounds the root from below; Wilson-Hilferty is usually closer.
  const Pack lowest = (log_u + log_norm) / a, highest = log(a + 9.0 * sqrt(a) + 45.0);
  const Pack ninth = 1.0 / (9.0 * a), cube_root = 1.0 - ninth + z * sqrt(ninth);
  Pack log_x = larger(log(a * cube_root * cube_root * cube_root), lowest);
  Mask open = a > 0.0 && a <= kNearlyNormal;
  for (int round = 0; round < 64 && any(open); ++round) {
    const Pack x = exp(log_x), total = series(x, a, open, [](Pack, Pack) {});
    const Pack miss = a * log_x - x - log_norm + log(total) - log_u, newton = miss * total / a;
    const Pack bend = 0.5 * newton * (a - x - a / total);  // Halley's correction, where it is safe.
    const Pack step = select(fabs(bend) < 0.5, newton / (1.0 - bend), newton);
    log_x = select(open, smaller(larger(log_x - step, lowest), highest), log_x);
    open = open && fabs(step) * sqrt(1.0 + a + x * x / (1.0 + a)) > 1e-5 && fabs(miss) > 1e-15;
  }
  const Mask large = a > kNearlyNormal;
  return any(large) ? select(large, log(expand(z, a).x), log_x) : log_x;
}

// By implicit differentiation: -(1 / a) times the sum of term_n (log x - digamma(a + n + 1)).
Pack log_gamma_quantile_slope(Pack log_x, Pack a) {
  using namespace gamma_draw;
  const Pack x = exp(log_x);
  Pack gap = log_x - digamma(a + 1.0), total = gap;
  series(x, a, a > 0.0 && a <= kNearlyNormal, [&](Pack term, Pack inverse) {
    gap -= inverse;
    total += term * gap;
  });
  const Mask large = a > kNearlyNormal;
  if (!any(large)) return -total / a;
  Pack z = (x - a) / sqrt(a);
  for (int round = 0; round < 4; ++round) {
    const Expansion e = expand(z, a);
    z -= (e.x - x) / e.by_z;
  }
  return select(large, expand(z, a).by_shape / x, -total / a);
}

}  // namespace pystanpf

#endif
