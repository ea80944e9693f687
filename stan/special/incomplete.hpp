// Logarithms of the regularised incomplete gamma and beta functions, and their derivatives in the
// shapes. The smaller tail is computed and the other is its complement, so both stay accurate where
// the functions themselves underflow.
#ifndef PYSTANPF_SPECIAL_INCOMPLETE_HPP
#define PYSTANPF_SPECIAL_INCOMPLETE_HPP

#include "dual.hpp"

namespace pystanpf {
namespace incomplete {

constexpr double kSettled = 1e-15;
constexpr double kMostTerms = 1e6;  // They grow with the root of a shape. Past this comes NaN.

// b0 + a1 / (b1 + a2 / (b2 + ...)), by Lentz's method. term(n, a, b) sets a_n and b_n.
template <class T, class Term>
T continued_fraction(T b0, Mask open, Term term) {
  T value = b0, c = b0, d = 0.0, a = 0.0, b = 0.0;
  for (double n = 1; n < kMostTerms && any(open); n += 2) {
    Pack change = 0.0;
    for (double k : {n, n + 1}) {  // One tiny term does not make the next one tiny.
      term(k, a, b);
      d = 1.0 / (b + a * d), c = b + a / c;
      const T factor = select(open, c * d, T(1.0));
      value = value * factor, change += magnitude(factor - 1.0);
    }
    open = open && change > 4 * kSettled;
  }
  return select(open, T(kNaN), value);
}

// The lower tail if `side` is negative, and otherwise the upper.
template <class T>
T gamma(T a, Pack x, Pack side) {
  const Mask inside = x > 0.0 && x < kInfinity, left = x < primal(a) + 1.0;
  T term = 1.0, series = 1.0;
  Mask open = inside && left;
  for (double n = 1; n < kMostTerms && any(open); ++n) {
    term = select(open, term * x / (a + n), T(0.0));
    series = series + term;
    open = open && magnitude(term) > 0.01 * kSettled * primal(series);
  }
  const T first = x + 1.0 - a;
  const T fraction = continued_fraction(first, inside && !left, [&](double n, T& top, T& bottom) {
    top = n * (a - n), bottom = first + 2 * n;
  });
  const T divisor = select(left, a / select(open, T(kNaN), series), fraction);
  const T smaller = a * log(x) - x - log_gamma(a) - log(divisor);
  const T near = select(inside, smaller, T(select(x >= 0.0, Pack(-kInfinity), Pack(kNaN))));
  const Mask wanted = select(left, side < 0.0, side > 0.0);
  return select(wanted, near, log_complement(near));
}

// The lower tail. `rest` is 1 - x, which the caller may know better than by subtraction.
template <class T>
T beta(T first, T second, Pack x, Pack rest) {
  const Mask left = x * (primal(first + second) + 2.0) < primal(first) + 1.0;
  const T a = select(left, first, second), b = select(left, second, first);
  const Pack z = select(left, x, rest), other = select(left, rest, x);
  const T fraction = continued_fraction(T(1.0), z > 0.0, [&](double n, T& top, T& bottom) {
    const double m = std::floor(n / 2);
    top = (n == 2 * m ? m * (b - m) : (0.0 - m - a) * (a + b + m)) * z / ((a + (n - 1)) * (a + n));
    bottom = 1.0;
  });
  const auto log_of = [](Pack p, Pack q) { return select(p < 0.5, log(p), log1p(-q)); };
  const T smaller = a * log_of(z, other) + b * log_of(other, z) - log(a * fraction) -
                    (log_gamma(a) + log_gamma(b) - log_gamma(a + b));
  const T near = select(z == 0.0, T(-kInfinity), smaller);
  return select(left, near, log_complement(near));
}

}  // namespace incomplete

inline Pack log_gamma_tail(Pack a, Pack x, Pack side) { return incomplete::gamma(a, x, side); }
inline Pack log_gamma_tail_slope(Pack a, Pack x, Pack side) {
  return incomplete::gamma(Dual(a, 1.0), x, side).slope;
}

inline Pack log_inc_beta(Pack a, Pack b, Pack x, Pack rest) {
  return incomplete::beta(a, b, x, rest);
}
// In a if `first` is 1, and in b if it is 0.
inline Pack log_inc_beta_slope(Pack a, Pack b, Pack x, Pack rest, Pack first) {
  return incomplete::beta(Dual(a, first), Dual(b, 1.0 - first), x, rest).slope;
}

PYSTANPF_SHARED(log_gamma_tail)
PYSTANPF_SHARED(log_gamma_tail_slope)
PYSTANPF_SHARED(log_inc_beta)
PYSTANPF_SHARED(log_inc_beta_slope)

}  // namespace pystanpf

#endif
