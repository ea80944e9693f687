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
#include "quick_counts.hpp"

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

__attribute__((noinline)) inline Pack careful_quantile(Pack u, Pack mean, Pack r) {
  const Mask valid = mean > 0.0 && mean < kLargest && r >= -0.5 && r < kInfinity;
  const Mask large = valid && mean > kAlwaysWalk;
  Mask walked = valid && !large, unsure = false;
  Pack count = 0.0, stride = kAlwaysWalk;
  if (any(large)) {
    const Expansion<Pack> e = expand<double>(normal_quantile(u), mean, r);
    const Pack value = mean + e.offset, margin = e.margin + 1e-14 * mean;
    count = select(large, larger(ceil(value), 0.0), count);
    stride = select(large, larger(ceil(0.1 * margin), 1.0), stride);
    walked = walked || (large && margin > 0.1 && mean <= kMayWalk);
    unsure = large && !walked && !(count - value > margin && value - count + 1.0 > margin);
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

PYSTANPF_INLINE Pack quantile(Pack u, Pack mean, Pack r) {
  Pack count = 0.0;
  if (!any(u + mean > 1.0)) return count;  // The chance of more than zero is at most the mean.
  return quick_quantile(u, mean, r, count) ? count : careful_quantile(u, mean, r);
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
  const Pack r = mean / precision;
  return any(r > 1.0) ? counts::careful_quantile(u, mean, r) : counts::quantile(u, mean, r);
}

// Adds up probabilities, from so far below the mean that the rest is lost in rounding.
Pack hypergeometric_quantile(Pack u, Pack draws, Pack a, Pack b) {
  const Pack all = larger(a + b, 1.0), mean = draws * a / all;
  const Pack reach = 10.0 * sqrt(mean * (b / all) * (1.0 - draws / all)) + 20.0;
  const Pack last = smaller(mean + reach, smaller(draws, a));
  Pack k = larger(floor(mean - reach), larger(draws - b, 0.0));
  const auto log_choose = [](Pack n, Pack m) {
    return log_gamma(n + 1.0) - log_gamma(m + 1.0) - log_gamma(n - m + 1.0);
  };
  Pack mass = exp(log_choose(a, k) + log_choose(b, draws - k) - log_choose(a + b, draws));
  Pack rest = u - mass;
  for (Mask open = rest > 0.0 && k < last; any(open); open = open && rest > 0.0 && k < last) {
    mass *= (a - k) * (draws - k) / ((k + 1.0) * (b - draws + k + 1.0));
    rest -= mass;
    k = select(open, k + 1.0, k);
  }
  return k;
}

}  // namespace pystanpf

#endif
