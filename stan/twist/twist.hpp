// proposal="twisted": fits a stand-in at this call's parameters, and steers the filter by it.
//
// The fit shares no noise with the run that it steers, which therefore stays unbiased.
#ifndef PYSTANPF_TWIST_TWIST_HPP
#define PYSTANPF_TWIST_TWIST_HPP

#include <utility>

#include "../filter/settings.hpp"
#include "pilot.hpp"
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
    if (kernel.discrete() && !kernel.tilts()) {
      for (twist::Site& site : sites_) site.clear(shape.size);
      fit_to_pilots(kernel, series, shape, key);
    } else if (kernel.discrete()) {
      sweeps.fit(sites_, kCounts);
      steering_.set_counts(sweeps.counts());
    } else if (!settings.copies()) {
      sweeps.fit(sites_, kSmooth);
    } else if (!sweeps.fit(sites_, kRough)) {
      fit_to_pilots(kernel, series, shape, key);
    }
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
  static constexpr twist::Sweeps::Effort kSmooth{12, 12, 0.05, 0}, kRough{3, 3, 1, 0.2};
  static constexpr twist::Sweeps::Effort kCounts{2, 5, 1, 1};
  static constexpr double kTrust = 0.5;  // A twist that is too wide costs less than one too narrow.
  static constexpr int kPilots = 2;      // The first is often blind, and lags behind the data.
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

  // The pilots are a fixed cost, so they grow more slowly than the run that they serve.
  void fit_to_pilots(Kernel& kernel, const Series& series, const Shape& shape, std::uint64_t key) {
    const Index count =
        std::clamp<Index>(std::max(shape.count / 4, std::min<Index>(shape.count, 256)), 128, 2048);
    twist::Pilot pilot(kernel, series, {count, padded(count), shape.size});
    twist::StandIn last(sites_.size());
    for (int run = 1; run <= kPilots; ++run) {
      solver_.solve(sites_);
      std::swap(sites_, last);
      pilot.run(last, combine(key, run), sites_);
    }
  }

  twist::StandIn sites_;
  twist::Steering steering_;
  twist::Solver solver_{kTrust};
};

}  // namespace pystanpf

#endif
