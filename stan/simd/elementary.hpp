// Elementary functions of a Pack, accurate to a few units in the last place.
//
// Eigen's packet exp stops at about 1e-308 instead of reaching zero, which would floor the weight
// of an impossible particle; these keep zero, infinity and NaN as the C library does.
#ifndef PYSTANPF_SIMD_ELEMENTARY_HPP
#define PYSTANPF_SIMD_ELEMENTARY_HPP

#include <cmath>

#include "pack.hpp"

namespace pystanpf {

using std::ceil, std::cos, std::exp, std::expm1, std::fabs, std::floor, std::log, std::log1p;
using std::exp2, std::log10, std::log2, std::pow, std::sin, std::sqrt, std::tanh, std::trunc;

constexpr double kPi = 3.14159265358979323846;

// c0 + c1 x + c2 x^2 + ...
template <class T>
PYSTANPF_INLINE T polynomial(T, double c0) {
  return c0;
}
template <class T, class... Rest>
PYSTANPF_INLINE T polynomial(T x, double c0, double c1, Rest... rest) {
  return c0 + x * polynomial(x, c1, rest...);
}

// The same for ten terms, by Estrin's scheme: one product more, in a chain half as long.
PYSTANPF_INLINE Pack ten_terms(Pack x, const double (&c)[10]) {
  const Pack x2 = x * x, x4 = x2 * x2;
  const Pack low = (c[0] + c[1] * x) + x2 * (c[2] + c[3] * x);
  const Pack middle = (c[4] + c[5] * x) + x2 * (c[6] + c[7] * x);
  return low + x4 * (middle + x4 * (c[8] + c[9] * x));
}

PYSTANPF_INLINE Mask is_finite(Pack x) { return fabs(x) < kInfinity; }
PYSTANPF_INLINE bool is_finite(double x) { return std::isfinite(x); }
PYSTANPF_INLINE Pack ceil(Pack x) { return -floor(-x); }
PYSTANPF_INLINE Pack trunc(Pack x) { return select(x < 0.0, ceil(x), floor(x)); }

namespace detail {

// ln 2 in two parts; the first has enough trailing zeros to multiply by an exponent exactly.
constexpr double kLog2High = 0x1.62e42feep-1, kLog2Low = 0x1.a39ef35793c76p-33;

PYSTANPF_INLINE Pack nearest(Pack x) { return (x + 0x1.8p52) - 0x1.8p52; }

// The nearest whole number, if x is within `roundings` of it.
PYSTANPF_INLINE Pack snapped(Pack x, Pack roundings = 1.0) {
  const Pack n = floor(x + 0.5);
  return select(fabs(x - n) < 5e-16 * roundings * fabs(n), n, x);
}

// exp(r) - 1 for |r| <= ln(2) / 2. Each series for exp is Taylor's after Chebyshev's economisation,
// in which the terms that are kept absorb most of the rest.
PYSTANPF_INLINE Pack small_expm1(Pack r) {
  const Pack rest = ten_terms(
      r, {0.5000000000000001, 0.1666666666666667, 0.04166666666662413, 0.008333333333326136,
          0.001388888891721154, 0.00019841269874817515, 2.4801521299750923e-05,
          2.75572554044176e-06, 2.7620086491464514e-07, 2.5105215165649368e-08});
  return r + r * r * rest;
}

// sin(x + quarter_turns * pi / 2) for |x| < 1e5.
inline Pack shifted_sin(Pack x, double quarter_turns) {
  const Pack n = nearest(x * (2 / kPi));
  const Pack r = ((x - n * 0x1.921fb544p0) - n * 0x1.0b4611a6p-34) - n * 0x1.3198a2e037073p-69;
  const Pack s = -r * r;
  const Pack sine = r * polynomial(s, 1., 1. / 6, 1. / 120, 1. / 5040, 1. / 362880, 1. / 39916800,
                                   1. / 6227020800, 1. / 1307674368000);
  const Pack cosine = polynomial(s, 1., 1. / 2, 1. / 24, 1. / 720, 1. / 40320, 1. / 3628800,
                                 1. / 479001600, 1. / 87178291200, 1. / 20922789888000);
  const Pack turns = n + quarter_turns;
  const Pack quadrant = turns - 4.0 * floor(0.25 * turns);
  const Pack size = select(quadrant == 0.0 || quadrant == 2.0, sine, cosine);
  return select(quadrant < 2.0, size, -size);
}

}  // namespace detail

#if defined(PYSTANPF_HAS_LOOKUP)
namespace detail {

// With n in sixteenths, exp x = 2^n exp r, and r^2 is at most this.
constexpr double kEdge = 0.0216608493924983 * 0.0216608493924983;

struct Sixteenths {
  PYSTANPF_INLINE explicit Sixteenths(Pack x)
      : key(x * 1.4426950408889634 + 0x1.8p48), n(key - 0x1.8p48) {}

  // 2^n (1 + r rest)
  PYSTANPF_INLINE Pack times(Pack r, Pack rest) const {
    alignas(64) static constexpr double kPowers[16] = {
        0x1.0000000000000p+0, 0x1.0b5586cf9890fp+0, 0x1.172b83c7d517bp+0, 0x1.2387a6e756238p+0,
        0x1.306fe0a31b715p+0, 0x1.3dea64c123422p+0, 0x1.4bfdad5362a27p+0, 0x1.5ab07dd485429p+0,
        0x1.6a09e667f3bcdp+0, 0x1.7a11473eb0187p+0, 0x1.8ace5422aa0dbp+0, 0x1.9c49182a3f090p+0,
        0x1.ae89f995ad3adp+0, 0x1.c199bdd85529cp+0, 0x1.d5818dcfba487p+0, 0x1.ea4afa2a490dap+0};
    const Pack power{native::lookup(kPowers, key.low), native::lookup(kPowers, key.high)};
    return times_two_to(power + power * r * rest, n);
  }

  Pack key, n;
};

}  // namespace detail

PYSTANPF_INLINE Pack exp(Pack x) {
  using detail::kEdge;
  x = smaller(710.0, larger(-746.0, x));
  const detail::Sixteenths power(x);
  const Pack r = (x - power.n * detail::kLog2High) - power.n * detail::kLog2Low;
  return power.times(r, polynomial(r, 1., 1. / 2, 1. / 6 - kEdge * kEdge / 5760, 1. / 24,
                                   1. / 120 + kEdge / 2880, 1. / 720));
}

// For weights, whose logarithms carry more rounding than this adds: under 1e-14 + 4e-17 |x|.
PYSTANPF_INLINE Pack quick_exp(Pack x) {
  using detail::kEdge;
  x = smaller(710.0, larger(-746.0, x));
  const detail::Sixteenths power(x);
  const Pack r = x - power.n * 0.6931471805599453;
  return power.times(
      r, polynomial(r, 1., 1. / 2 - kEdge * kEdge / 1280, 1. / 6, 1. / 24 + kEdge / 480, 1. / 120));
}
#else
// The low bits of `key` hold n and an exponent's bias. Here 2^n has two factors, and so two biases,
// so that the result may overflow or be subnormal though neither factor is.
PYSTANPF_INLINE Pack exp(Pack x) {
  using native::Bits, native::Real;
  constexpr double kBiased = 0x1.8p52 + 2 * 1023;
  x = smaller(710.0, larger(-746.0, x));
  const Pack key = x * 1.4426950408889634 + kBiased, n = key - kBiased;
  const Pack r = (x - n * detail::kLog2High) - n * detail::kLog2Low;
  const Bits low = Bits(key.low) >> 1, high = Bits(key.high) >> 1;
  const Pack half{Real(low << 52), Real(high << 52)};
  const Pack rest{Real((Bits(key.low) - low) << 52), Real((Bits(key.high) - high) << 52)};
  return (half + half * detail::small_expm1(r)) * rest;
}

// For weights. With one factor, it gives zero below 2e-308, and infinity above 1.2e308.
PYSTANPF_INLINE Pack quick_exp(Pack x) {
  using native::Bits, native::Real;
  constexpr double kBiased = 0x1.8p52 + 1023;
  x = smaller(710.0, larger(-709.0, x));
  const Pack key = x * 1.4426950408889634 + kBiased, n = key - kBiased;
  const Pack r = (x - n * detail::kLog2High) - n * detail::kLog2Low;
  const Pack power{Real(Bits(key.low) << 52), Real(Bits(key.high) << 52)};
  const Pack rest =
      ten_terms(r, {1.0000000000000013, 0.5000000000000006, 0.1666666666661561, 0.04166666666657308,
                    0.008333333367329769, 0.0013888888932511072, 0.0001984119061989548,
                    2.4801504318888373e-05, 2.7632653620967225e-06, 2.7626368812298987e-07});
  return power * (1.0 + r * rest);
}
#endif

// With x = m 2^e and m near 1, log x = e ln 2 + 2 atanh((m - 1) / (m + 1)).
PYSTANPF_INLINE Pack log(Pack x) {
  using native::Bits, native::Real;
  constexpr std::uint64_t kOne = 0x3ff0ULL << 48, kRootHalf = 0x3fe6a09e667f3bcdULL;
  const Mask tiny = x < 0x1p-1022;
  const Pack normal = select(tiny, x * 0x1p54, x);
  const Bits low = Bits(normal.low) + (kOne - kRootHalf);
  const Bits high = Bits(normal.high) + (kOne - kRootHalf);
  const Pack biased{Real(low >> 52 | 0x433ULL << 52), Real(high >> 52 | 0x433ULL << 52)};
  const Pack e = biased - select(tiny, Pack(0x1p52 + 1077), Pack(0x1p52 + 1023));
  const Pack m{Real((low << 12 >> 12) + kRootHalf), Real((high << 12 >> 12) + kRootHalf)};
  const Pack z = (m - 1.0) / (m + 1.0), s = z * z, q = s * s;
  const Pack series = polynomial(q, 2. / 3, 2. / 7, 2. / 11, 2. / 15, 2. / 19) +
                      s * polynomial(q, 2. / 5, 2. / 9, 2. / 13, 2. / 17);
  const Pack value = e * detail::kLog2High + (2.0 * z + (z * s * series + e * detail::kLog2Low));
  const Pack edge = select(x == 0.0, Pack(-kInfinity), select(x < 0.0, Pack(kNaN), x));
  return select(x > 0.0 && x < kInfinity, value, edge);
}

inline Pack expm1(Pack x) { return select(fabs(x) < 0.34, detail::small_expm1(x), exp(x) - 1.0); }

inline Pack log1p(Pack x) {
  const Pack u = 1.0 + x;
  return log(u) + select(u > 0.0 && u < kInfinity, (x - (u - 1.0)) / u, Pack(0.0));
}

inline Pack tanh(Pack x) {
  const Pack e = expm1(-2.0 * fabs(x)), size = -e / (e + 2.0);
  return select(x < 0.0, -size, size);
}

// These four hit a whole result exactly, as the C library does: a model may take its floor.
inline Pack exp2(Pack x) {
  x = smaller(1100.0, larger(-1100.0, x));
  const Pack n = detail::nearest(x);
  return times_two_to(exp((x - n) * 0.6931471805599453), n);
}

inline Pack log2(Pack x) { return detail::snapped(log(x) * 1.4426950408889634); }
inline Pack log10(Pack x) { return detail::snapped(log(x) * 0.4342944819032518); }

inline Pack pow(Pack x, Pack y) {
  const Mask plain = x > 0.0 && is_finite(x) && is_finite(y);
  const Pack exponent = y * log(x);
  const Pack value = detail::snapped(exp(exponent), 1.0 + fabs(exponent));
  if (!any(!plain)) return value;
  return select(plain, value, each_lane([](double a, double b) { return std::pow(a, b); }, x, y));
}

inline Pack sin(Pack x) {
  if (any(fabs(x) >= 1e5)) return each_lane([](double a) { return std::sin(a); }, x);
  return detail::shifted_sin(x, 0);
}

inline Pack cos(Pack x) {
  if (any(fabs(x) >= 1e5)) return each_lane([](double a) { return std::cos(a); }, x);
  return detail::shifted_sin(x, 1);
}

#define PYSTANPF_LANEWISE(name)                                              \
  using std::name;                                                           \
  template <class... Rest>                                                   \
  Pack name(Pack x, Rest... rest) {                                          \
    return each_lane([](auto... a) { return std::name(a...); }, x, rest...); \
  }
PYSTANPF_LANEWISE(acos)
PYSTANPF_LANEWISE(acosh)
PYSTANPF_LANEWISE(asin)
PYSTANPF_LANEWISE(asinh)
PYSTANPF_LANEWISE(atan)
PYSTANPF_LANEWISE(atan2)
PYSTANPF_LANEWISE(atanh)
PYSTANPF_LANEWISE(cbrt)
PYSTANPF_LANEWISE(erf)
PYSTANPF_LANEWISE(erfc)
PYSTANPF_LANEWISE(fmod)
PYSTANPF_LANEWISE(hypot)
PYSTANPF_LANEWISE(round)
#undef PYSTANPF_LANEWISE

}  // namespace pystanpf

#endif
