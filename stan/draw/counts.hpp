// Poisson, binomial and negative binomial quantiles, at a cost that does not follow the count.
//
// The three are one family with mean m and variance m (1 + r): r is 0, minus the chance, or the
// mean over the precision. Small counts add up probabilities from zero, in all lanes at once.
// Large ones take a Cornish-Fisher expansion, and consult the exact distribution function only
// where the expansion's error could move the result across an integer.
#ifndef PYSTANPF_DRAW_COUNTS_HPP
#define PYSTANPF_DRAW_COUNTS_HPP

#include <boost/math/special_functions/beta.hpp>
#include <boost/math/special_functions/gamma.hpp>

#include "../simd/special.hpp"
#include "quantiles.hpp"

namespace pystanpf {
namespace counts {

constexpr double kAlwaysWalk = 48;  // Means up to here are cheaper to walk than to expand.
constexpr double kMayWalk = 500;    // Up to here, the probability of zero cannot underflow.
constexpr int kLongestWalk = 4096;
constexpr double kLargest = 0x1p31;  // Beyond Stan's integers: the caller rejects it.

inline double cdf(double k, double mean, double r) {
  namespace bm = boost::math;
  using namespace bm::policies;
  using Quiet = policy<promote_double<false>, domain_error<ignore_error>,
                       overflow_error<ignore_error>, evaluation_error<ignore_error>>;
  if (k < 0) return 0;
  if (r == 0) return bm::gamma_q(k + 1, mean, Quiet());
  if (r > 1) return bm::ibeta(mean / r, k + 1, 1 / (1 + r), Quiet());
  if (r > 0) return bm::ibetac(k + 1, mean / r, r / (1 + r), Quiet());
  const double trials = std::round(-mean / r);
  return k >= trials ? 1 : bm::ibetac(k + 1, trials - k, -r, Quiet());
}

// The smallest k with cdf(k) >= u: strides that double away from the guess, then bisection.
inline double search(double u, double mean, double r, double guess, double stride) {
  const auto reaches = [&](double k) { return k >= kLargest || cdf(k, mean, r) >= u; };
  double low = guess, high = guess;
  if (reaches(guess)) {
    for (; low = std::fmax(high - stride, -1), reaches(low); stride *= 2) high = low;
  } else {
    for (; high = low + stride, !reaches(high); stride *= 2) low = high;
  }
  while (high - low > 1) {
    const double middle = std::floor((low + high) / 2);
    (reaches(middle) ? high : low) = middle;
  }
  return high;
}

// Panjer's recursion, p(k) = p(k - 1) (a + b / k). Clears `open` in the lanes that it settles.
inline Pack walk(Pack u, Pack mean, Pack r, Mask& open) {
  const Pack shrink = 1.0 / (1.0 + r), a = r * shrink, b = (mean - r) * shrink;
  Pack mass = exp(-mean * select(r == 0.0, Pack(1.0), log1p(r) / r));
  Pack rest = select(open, u - mass, Pack(-1.0)), count = 0.0;
  open = rest > 0.0;
  for (int k = 1; k <= kLongestWalk && any(open); ++k) {
    count = select(open, count + 1.0, count);
    mass *= a + b * (1.0 / k);
    rest -= mass;
    open = open && rest > 0.0;
  }
  return count;
}

struct Expansion {
  Pack value;   // The quantile is its ceiling.
  Pack margin;  // A bound on its error.
};

// Third order, on cumulants with Sheppard's correction for a whole-numbered variable.
inline Expansion expand(Pack u, Pack mean, Pack r) {
  const Pack k2 = mean * (1.0 + r), k3 = k2 * (1.0 + 2.0 * r), v = r * (1.0 + r);
  const Pack sd = sqrt(k2 - 1. / 12), h = 1.0 / sd, h2 = h * h;
  const Pack g1 = k3 * h2 * h, g2 = (k2 * (1.0 + 6.0 * v) + 1. / 120) * h2 * h2;
  const Pack g3 = g1 * (1.0 + 12.0 * v) * h2;
  const Pack z = normal_quantile(u), s = z * z;
  const Pack w = z + g1 * (s - 1.0) * (1. / 6) + g2 * z * (s - 3.0) * (1. / 24) -
                 g1 * g1 * z * (2.0 * s - 5.0) * (1. / 36) +
                 g3 * polynomial(s, 3. / 120, -6. / 120, 1. / 120) -
                 g1 * g2 * polynomial(s, 2. / 24, -5. / 24, 1. / 24) +
                 g1 * g1 * g1 * polynomial(s, 17. / 324, -53. / 324, 12. / 324);
  const Pack small = larger(h2, fabs(g2));  // The square of the expansion's small parameter.
  const Pack margin = sd * small * small * (0.02 + fabs(z) * polynomial(s, 0.02, 0.02, 0.004));
  return {mean + sd * w - 0.5, select(small * s < 1.0, margin + 1e-14 * mean, sd)};
}

inline Pack quantile(Pack u, Pack mean, Pack r) {
  const Mask valid = mean > 0.0 && mean < kLargest && r >= -0.5 && r < kInfinity;
  const Mask large = valid && mean > kAlwaysWalk;
  Mask walked = valid && !large, unsure = false;
  Pack count = 0.0, stride = kAlwaysWalk;
  if (any(large)) {
    const Expansion e = expand(u, mean, r);
    count = select(large, larger(ceil(e.value), 0.0), count);
    stride = select(large, larger(ceil(0.1 * e.margin), 1.0), stride);
    walked = walked || (large && e.margin > 0.1 && mean <= kMayWalk);
    unsure = large && !walked && !(count - e.value > e.margin && e.value - count + 1.0 > e.margin);
  }
  if (any(walked)) {
    Mask open = walked;
    count = select(walked, walk(u, mean, r, open), count);
    unsure = unsure || open;
  }
  if (!any(unsure)) return count;
  for (int i = 0; i < kLanes; ++i) {
    if (!holds(unsure, i)) continue;
    const double guess = std::fmin(count[i], kLargest);
    count.set(i, search(u[i], mean[i], r[i], guess, std::fmin(stride[i], kLargest)));
  }
  return count;
}

}  // namespace counts

Pack poisson_quantile(Pack u, Pack rate) { return counts::quantile(u, rate, 0.0); }

// Counts the rarer outcome. Reflecting u as well keeps the draw increasing in the chance.
Pack binomial_quantile(Pack u, Pack trials, Pack chance) {
  const Mask flip = chance > 0.5;
  const Pack rare = select(flip, 1.0 - chance, chance);
  const Pack k = smaller(counts::quantile(select(flip, 1.0 - u, u), trials * rare, -rare), trials);
  return select(flip, trials - k, k);
}

Pack neg_binomial_quantile(Pack u, Pack mean, Pack precision) {
  return counts::quantile(u, mean, mean / precision);
}

}  // namespace pystanpf

#endif
