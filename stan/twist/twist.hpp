// proposal="twisted": fits a stand-in at this call's parameters, and steers the filter by it.
//
// Nothing in the fit is random, so the run that it steers stays unbiased.
#ifndef PYSTANPF_TWIST_TWIST_HPP
#define PYSTANPF_TWIST_TWIST_HPP

#include <utility>

#include "../filter/settings.hpp"
#include "steering.hpp"
#include "sweeps.hpp"

namespace pystanpf {

class Twist {
 public:
  Twist(Kernel& kernel, const Series& series, const Settings& settings, const Shape& shape,
        std::uint64_t key)
      : sites_(storage(series.steps(), shape.size)),
        // A resampler that blends would average the unsteered particles away.
        steering_(kernel, shape, sites_, settings.copies(), key) {
    twist::Sweeps sweeps(kernel, series, shape.size);
    sweeps.fit(sites_, kernel.discrete() ? kCounts : settings.copies() ? kRough : kSmooth);
    steering_.set_counts(sweeps.counts());
    solver_.solve(sites_);
  }

  // A short series' matrices wait for this thread's next call, which then allocates none.
  ~Twist() {
    if (bytes(sites_.size(), sites_[0].centre.size()) < kSpareBytes) spare() = std::move(sites_);
  }

  twist::Steering& steering() { return steering_; }

  // From now on, steps `first` to `last` steer towards the data up to `last` alone.
  void aim(Index first, Index last) { solver_.solve(sites_, first, last); }

  static bool fits(Index steps, Index size) {
    return size <= kLargestState && bytes(steps, size) <= kMostBytes;
  }

 private:
  // A change in the number of sweeps makes the value jump, which matters only if it is smooth.
  static constexpr twist::Sweeps::Effort kSmooth{12, 12, 0.01, 0}, kRough{3, 10, 1, 0.2};
  static constexpr twist::Sweeps::Effort kCounts{2, 5, 1, 1};
  static constexpr double kTrust = 0.5;  // A twist that is too wide costs less than one too narrow.
  static constexpr Index kLargestState = 256, kMostBytes = Index{4} << 30, kSpareBytes = 32 << 20;

  static Index bytes(Index steps, Index size) {
    return steps * (56 * (size + 1) * (size + 1) + 512);
  }

  static twist::StandIn& spare() {
    thread_local twist::StandIn sites;
    return sites;
  }

  static twist::StandIn storage(Index steps, Index size) {
    if (!fits(steps, size)) {
      throw std::invalid_argument(
          text("proposal=\"twisted\" takes a state of size ", kLargestState, " and ",
               kMostBytes >> 30, " GB at most, but this one has size ", size, " and its ", steps,
               " steps need ", bytes(steps, size) >> 20, " MB. Use proposal=\"bootstrap\"."));
    }
    twist::StandIn sites = std::exchange(spare(), {});
    sites.resize(steps);
    return sites;
  }

  twist::StandIn sites_;
  twist::Steering steering_;
  twist::Solver solver_{kTrust};
};

}  // namespace pystanpf

#endif
