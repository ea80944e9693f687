// The quantiles of counts.hpp in single precision, which takes under half the time. A result is
// used only if no error of rounding or of the expansion could have changed it in any lane.
#ifndef PYSTANPF_DRAW_QUICK_COUNTS_HPP
#define PYSTANPF_DRAW_QUICK_COUNTS_HPP

#include <array>

#include "../simd/single.hpp"
#include "cornish_fisher.hpp"

namespace pystanpf::counts {

// Means. A Pack walks if all its lanes are below the first, and otherwise those below the second
// do.
constexpr float kAllWalk = 32, kSomeWalk = 12;
constexpr int kQuickSteps = 96, kStepsAtOnce = 4;

inline constexpr auto kReciprocals = [] {
  std::array<float, kQuickSteps> all{};
  for (int k = 0; k < kQuickSteps; ++k) all[k] = 1.0f / (k + 1);
  return all;
}();

// Walks to u plus a bound on the error. It is sure unless some sum ends within twice that bound.
PYSTANPF_INLINE single::Floats quick_walk(single::Floats u, single::Floats mean, single::Floats r,
                                          single::Ints wanted, single::Ints& unsure) {
  using namespace single;
  const Floats shrink = 1.0f / (1.0f + r), a = r * shrink, b = (mean - r) * shrink;
  const Floats error = u * (2e-6f + 1.5e-6f * mean);
  Floats mass = wanted ? exp2(-1.44269504f * mean * log1p_ratio(r)) : Floats{};
  Floats rest = (wanted ? u + error : spread(-1)) - mass;
  Unsigned least = Unsigned(rest);  // As unsigned bits, negative numbers are the largest.
  Ints count{};
  for (int k = 0; k < kQuickSteps; k += kStepsAtOnce) {
#pragma GCC unroll 4
    for (int j = 0; j < kStepsAtOnce; ++j) {
      count -= rest > 0.0f;
      mass *= a + b * kReciprocals[k + j];
      rest -= mass;
      least = Unsigned(rest) < least ? Unsigned(rest) : least;
    }
    if (!any(rest > 0.0f)) break;
  }
  unsure |= wanted & (~(rest < 0.0f) | (least < Unsigned(2.0f * error)));
  return __builtin_convertvector(count, Floats);
}

// Returns whether `count` is the quantile in every lane.
PYSTANPF_INLINE bool quick_quantile(Pack uniform, Pack exact_mean, Pack excess, Pack& count) {
  using namespace single;
  const Floats u = narrow(uniform), mean = narrow(exact_mean), r = narrow(excess);
  const Ints drawn = mean > 0.0f;
  Ints unsure = drawn & ~((r >= -0.5f) & (r <= 1.0f) & (mean < 1e9f));
  if (!any(mean > kAllWalk)) {
    count = widen(quick_walk(u, mean, r, drawn, unsure));
    return !any(unsure);
  }
  const Ints large = mean > kSomeWalk;
  const Floats product = narrow(4.0 * uniform * (1.0 - uniform));
  const Floats z = single::normal_quantile(narrow(2.0 * uniform - 1.0), product);
  const Pack base = floor(select(exact_mean > double{kSomeWalk}, exact_mean, Pack(0.0)));
  const Expansion<Floats> e = expand<float>(z, mean, r);
  const Floats value = narrow(exact_mean - base) + e.offset;
  const Floats nearest = (value + 0x1.8p23f) - 0x1.8p23f, gap = value - nearest;
  const Floats margin = e.margin + 3e-6f * (e.sd + fabs(value));
  unsure |= large & ~((fabs(gap) > margin) & (product > 2e-7f) & (value + mean > 0.0f));
  unsure |= mean == kSomeWalk;  // Rounding may have put it on the other side from `base`.
  Floats above = large ? (gap > 0.0f ? nearest + 1.0f : nearest) : Floats{};
  if (any(drawn & ~large)) above += quick_walk(u, mean, r, drawn & ~large, unsure);
  count = base + widen(above);
  return !any(unsure);
}

}  // namespace pystanpf::counts

#endif
