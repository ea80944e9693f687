// A Pack with its derivative in one direction, so that a series or a continued fraction is written
// once for both.
#ifndef PYSTANPF_SPECIAL_DUAL_HPP
#define PYSTANPF_SPECIAL_DUAL_HPP

#include "../simd/special.hpp"

// The same function for arguments that all particles share.
#define PYSTANPF_SHARED(name)           \
  template <class... Rest>              \
  double name(double x, Rest... rest) { \
    return name(Pack(x), rest...)[0];   \
  }

namespace pystanpf {

struct Dual {
  Pack value, slope;

  Dual(double x) : value(x), slope(0.0) {}
  Dual(Pack x, Pack dx = 0.0) : value(x), slope(dx) {}
};

PYSTANPF_INLINE Dual operator+(const Dual& a, const Dual& b) {
  return {a.value + b.value, a.slope + b.slope};
}
PYSTANPF_INLINE Dual operator-(const Dual& a, const Dual& b) {
  return {a.value - b.value, a.slope - b.slope};
}
PYSTANPF_INLINE Dual operator*(const Dual& a, const Dual& b) {
  return {a.value * b.value, a.slope * b.value + a.value * b.slope};
}
PYSTANPF_INLINE Dual operator/(const Dual& a, const Dual& b) {
  const Pack inverse = 1.0 / b.value, ratio = a.value * inverse;
  return {ratio, (a.slope - ratio * b.slope) * inverse};
}
inline Dual select(Mask c, const Dual& a, const Dual& b) {
  return {select(c, a.value, b.value), select(c, a.slope, b.slope)};
}
inline Dual log(const Dual& x) { return {log(x.value), x.slope / x.value}; }
inline Dual log_gamma(const Dual& x) { return {log_gamma(x.value), digamma(x.value) * x.slope}; }

// log(1 - exp x)
inline Pack log_complement(Pack x) { return select(x > -0.7, log(-expm1(x)), log1p(-exp(x))); }
inline Dual log_complement(const Dual& x) {
  return {log_complement(x.value), -x.slope / expm1(-x.value)};
}

inline Pack primal(Pack x) { return x; }
inline Pack primal(const Dual& x) { return x.value; }
inline Pack magnitude(Pack x) { return fabs(x); }
inline Pack magnitude(const Dual& x) { return fabs(x.value) + fabs(x.slope); }

}  // namespace pystanpf

#endif
