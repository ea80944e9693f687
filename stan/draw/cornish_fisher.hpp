// The Cornish-Fisher expansion of a count's quantile, in either precision.
#ifndef PYSTANPF_DRAW_CORNISH_FISHER_HPP
#define PYSTANPF_DRAW_CORNISH_FISHER_HPP

#include "../simd/single.hpp"

namespace pystanpf::counts {

template <class T>
struct Expansion {
  T offset;  // The quantile is the ceiling of the mean plus this.
  T margin;  // A bound on its error.
  T sd;
};

// Third order, on cumulants with Sheppard's correction for a whole-numbered variable. The variance
// is mean (1 + r), z is the standard normal quantile, and `S` is the type of one lane of a `T`.
template <class S, class T>
PYSTANPF_INLINE Expansion<T> expand(T z, T mean, T r) {
  using pystanpf::fabs, pystanpf::larger, pystanpf::select, pystanpf::sqrt;
  using single::fabs, single::larger, single::select, single::sqrt;
  const T s = z * z;
  const auto quadratic = [&](S c0, S c1, S c2) PYSTANPF_INLINED { return c0 + s * (c1 + s * c2); };
  const T k2 = mean * (S(1) + r), k3 = k2 * (S(1) + S(2) * r), v = r * (S(1) + r);
  const T sd = sqrt(k2 - S(1. / 12)), h2 = S(1) / (k2 - S(1. / 12));
  const T g1 = k3 * h2 * h2 * sd, g2 = (k2 * (S(1) + S(6) * v) + S(1. / 120)) * h2 * h2;
  const T g3 = g1 * (S(1) + S(12) * v) * h2;
  const T w = z + g1 * ((s - S(1)) * S(1. / 6)) + g2 * (z * (s - S(3)) * S(1. / 24)) -
              g1 * g1 * (z * (S(2) * s - S(5)) * S(1. / 36)) +
              (g3 * quadratic(3. / 120, -6. / 120, 1. / 120) -
               g1 * g2 * quadratic(2. / 24, -5. / 24, 1. / 24) +
               g1 * g1 * g1 * quadratic(17. / 324, -53. / 324, 12. / 324));
  const T small = larger(h2, fabs(g2));  // The square of the expansion's small parameter.
  const T margin = sd * small * small * (S(0.02) + fabs(z) * quadratic(0.02, 0.02, 0.004));
  return {sd * w - S(0.5), select(small * s < S(1), margin, sd), sd};
}

}  // namespace pystanpf::counts

#endif
