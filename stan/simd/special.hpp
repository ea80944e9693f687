// The special functions that densities and draws need, for a double or a Pack.
#ifndef PYSTANPF_SIMD_SPECIAL_HPP
#define PYSTANPF_SIMD_SPECIAL_HPP

#include <array>
#include <cstdint>
#include <type_traits>

#include "elementary.hpp"

namespace pystanpf {

namespace detail {

// Stirling's series is exact to rounding from 10 up; smaller arguments are shifted there.
constexpr int kStirlingFrom = 10;

template <class T>
T positive_lgamma(T x) {
  const auto small = x < double{kStirlingFrom};
  T product = x;
  for (int k = 1; k < kStirlingFrom; ++k) product *= x + double(k);
  const T z = select(small, x + double{kStirlingFrom}, x), r = 1.0 / z;
  const T series = r * polynomial(r * r, 1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188,
                                  -691. / 360360, 1. / 156);
  const T value = (z - 0.5) * (log(z) - 1.0) + (0.41893853320467274178 + series);
  return any(small) ? value - log(select(small, product, T(1.0))) : value;
}

template <class T>
T positive_digamma(T x) {
  const auto small = x < double{kStirlingFrom};
  T product = x, slope = 1.0;
  for (int k = 1; k < kStirlingFrom; ++k) {
    slope = slope * (x + double(k)) + product;
    product *= x + double(k);
  }
  const T z = select(small, x + double{kStirlingFrom}, x), r = 1.0 / z, s = r * r;
  const T series =
      s * polynomial(s, 1. / 12, -1. / 120, 1. / 252, -1. / 240, 1. / 132, -691. / 32760, 1. / 12);
  return log(z) - 0.5 * r - series - select(small, slope / product, T(0.0));
}

constexpr int kTabulated = 512;

// For whole numbers of less than that size, as most counts are.
inline Pack tabulated_lgamma(Pack x) {
  static const auto table = [] {
    std::array<double, kTabulated> values{kInfinity};
    for (int k = 3; k < kTabulated; ++k) values[k] = positive_lgamma(double(k));
    return values;
  }();
  alignas(Pack) double whole[kLanes];
  std::int32_t at[kLanes];
  store(whole, select(x > 0.0, x, Pack(0.0)));
  for (int lane = 0; lane < kLanes; ++lane) at[lane] = std::int32_t(whole[lane]);
  return gather(table.data(), at);
}

}  // namespace detail

// Unlike std::lgamma, this writes no global, so threads may share it.
template <class T>
T log_gamma(T x) {
  if constexpr (std::is_same_v<T, Pack>) {
    if (!any(!(x == floor(x) && fabs(x) < double{detail::kTabulated}))) {
      return detail::tabulated_lgamma(x);
    }
  }
  const auto reflect = x <= 0.0;
  const T value = detail::positive_lgamma(select(reflect, 1.0 - x, x));
  if (!any(reflect)) return value;
  return select(reflect, log(kPi / sin(kPi * (x - floor(x)))) - value, value);
}

template <class T>
T digamma(T x) {
  const auto reflect = x <= 0.0;
  const T value = detail::positive_digamma(select(reflect, 1.0 - x, x));
  if (!any(reflect)) return value;
  const T angle = kPi * (x - floor(x));
  return select(reflect, value - kPi * cos(angle) / sin(angle), value);
}

// The standard normal's upper tail at a, over exp(-a^2 / 2): a least-squares fit, good to 2e-13
// from 0 to kFittedTail.
constexpr double kFittedTail = 8.2;
PYSTANPF_INLINE Pack normal_tail_ratio(Pack a) {
  const Pack above =
      polynomial(a, 0.5, 0.5495912290448965, 0.29892451100798695, 0.09767445096846891,
                 0.01997987271122894, 0.0024243612091099263, 0.00013796751897943117);
  const Pack below = polynomial(a, 1., 1.897067018907313, 1.611489506821551, 0.7985595137484267,
                                0.2509201101718481, 0.050427423012645516, 0.006076990258647459,
                                0.0003458329973357543);
  return above / below;
}

// The standard normal distribution function, kept strictly between 0 and 1 as a uniform must be.
PYSTANPF_INLINE Pack open_normal_cdf(Pack z) {
  const Pack a = smaller(fabs(z), kFittedTail);
  const Pack tail = quick_exp(-0.5 * a * a) * normal_tail_ratio(a);
  return select(z < 0.0, tail, 1.0 - tail);
}

// The standard normal quantile for 0 < p < 1: Wichura (1988), Applied Statistics 37, AS 241.
// This is its ratio for q = p - 1/2 within kCentre of zero.
constexpr double kCentre = 0.425;
template <class T>
PYSTANPF_INLINE T central_normal_quantile(T q) {
  const T c = 0.180625 - q * q;
  const T above =
      q * polynomial(c, 3.387132872796366608, 133.14166789178437745, 1971.5909503065514427,
                     13731.693765509461125, 45921.953931549871457, 67265.770927008700853,
                     33430.575583588128105, 2509.0809287301226727);
  const T below = polynomial(c, 1., 42.313330701600911252, 687.1870074920579083,
                             5394.1960214247511077, 21213.794301586595867, 39307.89580009271061,
                             28729.085735721942674, 5226.495278852545925);
  return above / below;
}

// And this is for the rest.
template <class T>
PYSTANPF_INLINE T outer_normal_quantile(T p) {
  const T q = p - 0.5;
  const T r = sqrt(-log(select(q < 0.0, p, 1.0 - p))), m = r - 1.6, f = r - 5.0;
  T tail_above = polynomial(m, 1.42343711074968357734, 4.6303378461565452959, 5.7694972214606914055,
                            3.64784832476320460504, 1.27045825245236838258, 0.24178072517745061177,
                            0.0227238449892691845833, 7.7454501427834140764e-4);
  T tail_below =
      polynomial(m, 1., 2.05319162663775882187, 1.6763848301838038494, 0.68976733498510000455,
                 0.14810397642748007459, 0.0151986665636164571966, 5.475938084995344946e-4,
                 1.05075007164441684324e-9);
  if (any(f > 0.0)) {
    const T far_above =
        polynomial(f, 6.6579046435011037772, 5.4637849111641143699, 1.7848265399172913358,
                   0.29656057182850489123, 0.026532189526576123093, 0.0012426609473880784386,
                   2.71155556874348757815e-5, 2.01033439929228813265e-7);
    const T far_below =
        polynomial(f, 1., 0.59983220655588793769, 0.13692988092273580531, 0.0148753612908506148525,
                   7.868691311456132591e-4, 1.8463183175100546818e-5, 1.4215117583164458887e-7,
                   2.04426310338993978564e-15);
    tail_above = select(f > 0.0, far_above, tail_above);
    tail_below = select(f > 0.0, far_below, tail_below);
  }
  return select(q < 0.0, -tail_above, tail_above) / tail_below;
}

template <class T>
T normal_quantile(T p) {
  const T centre = central_normal_quantile(p - 0.5);
  const auto tail = fabs(p - 0.5) > kCentre;
  return any(tail) ? select(tail, outer_normal_quantile(p), centre) : centre;
}

}  // namespace pystanpf

#endif
