// Finds a filter that is good enough for a question about the states, by trying ever dearer ones.
//
// `pf` was chosen for the likelihood, which may need far less. The search depends on its call
// alone, so that no result depends on what the thread did before.
#ifndef PYSTANPF_FILTER_LADDER_HPP
#define PYSTANPF_FILTER_LADDER_HPP

#include <algorithm>
#include <string>
#include <vector>

#include "filter.hpp"

namespace pystanpf {

// An unbiased filter to try. Each run takes the next seed.
struct Rung {
  Settings settings;
  Shape shape;
  bool restarts;  // Whether it runs from the first step again for each step.

  const Settings& next_run() { return settings.seed = combine(settings.seed, 1), settings; }
};

// What came of a try.
struct Verdict {
  double shortfall = 0;  // About how many times the particles it needs. At most 1 if it passed.
  std::string fault;     // As a clause, if it did not.
};

inline Verdict judge_ess(const FilterSummary& run, double wanted) {
  const auto least = std::min_element(run.ess.begin(), run.ess.end());
  if (*least >= wanted) return {};
  return {wanted / *least,
          text("only ", std::round(*least), " of them count at t = ", least - run.ess.begin() + 1)};
}

class Ladder {
 public:
  Ladder(const Problem& problem, const Settings& given, Index size, Index fewest)
      : problem_(problem),
        size_(size),
        most_(std::min(
            {std::max(kMost, kGrowth * given.particles), kMostParticles, kLargestCloud / size})) {
    const Index count = std::min(std::max(given.particles, fewest), most_);
    // ekf and ukf can miss a second mode in every run alike, which no comparison of runs would
    // show.
    const auto enter = [&](ProposalKind kind) {
      const bool named = kind == given.proposal && kind != ProposalKind::bootstrap;
      contenders_.push_back({kind, false, count, most_});
      if (!named) contenders_.back().price = price(contenders_.back(), count);
    };
    if (given.proposal == ProposalKind::custom) enter(ProposalKind::custom);
    if (qualifies(problem.kernel, ProposalKind::optimal, false)) enter(ProposalKind::optimal);
    enter(ProposalKind::bootstrap);
    if (Twist::fits(Series(problem.y).steps(), size)) enter(ProposalKind::twisted);
  }

  // Adds the twisted filter that restarts, whose cost is quadratic in the steps.
  Ladder& allow_restarts() {
    Contender c = contenders_.back();
    c.restarts = true;
    c.most = std::min(most_, kRestartWork * most_ / Series(problem_.y).steps());
    c.price = price(c, c.count);
    if (c.proposal == ProposalKind::twisted && c.count <= c.most) contenders_.push_back(c);
    return *this;
  }

  // Calls attempt(Rung&), which returns a Verdict, until one passes. It always takes the filter
  // that looks cheapest at the size that it is expected to need. Throws if none is left.
  template <class Attempt>
  void climb(std::uint64_t seed, Attempt attempt) {
    Verdict closest{kInfinity, ""};
    for (std::uint64_t tries = 0; !contenders_.empty(); ++tries) {
      const auto next = std::min_element(contenders_.begin(), contenders_.end());
      Rung rung = make_rung(*next, combine(seed, tries));
      Verdict verdict;
      try {
        verdict = attempt(rung);
      } catch (const std::domain_error& error) {
        verdict = {kCollapse, error.what()};
      }
      if (verdict.shortfall <= 1) return;
      if (next->count < next->most) {
        grow(*next, verdict.shortfall);
      } else {
        if (!(verdict.shortfall >= closest.shortfall)) closest = verdict;
        contenders_.erase(next);
      }
    }
    if (closest.shortfall == kCollapse) throw std::domain_error(closest.fault);
    reject(problem_,
           text("no filter of up to ", most_, " particles gives reliable states: ", closest.fault,
                ". Set pf[1] (particles) to ", most_, " to allow ", kGrowth,
                " times as many, or write a custom proposal. A vague initial_rng or an ",
                "outlier may be the cause."));
  }

 private:
  static constexpr Index kMost = 65536, kGrowth = 16;
  static constexpr Index kRestartWork = 8;  // Its particles times the steps, in units of most_.
  static constexpr double kCollapse = 1e6;  // The shortfall of a run that lost every particle.

  struct Contender {
    ProposalKind proposal;
    bool restarts;
    Index count, most;
    double price = 0;

    bool operator<(const Contender& other) const { return price < other.price; }
  };

  // In bootstrap particles. A twist must first be fitted.
  double price(const Contender& c, double count) const {
    if (c.proposal != ProposalKind::twisted) return count;
    return (c.restarts ? Series(problem_.y).steps() + 1 : 2) * count + 200;
  }

  void grow(Contender& contender, double shortfall) const {
    Index factor = 2;
    while (factor < kGrowth && factor < 2 * shortfall) factor *= 2;
    contender.price = price(contender, contender.count * std::fmax(factor, shortfall));
    contender.count = std::min(contender.count * factor, contender.most);
  }

  Rung make_rung(const Contender& c, std::uint64_t seed) const {
    Settings settings({double(c.count), 0, double(c.proposal), double(Resampling::ordered)},
                      problem_.kernel.discrete(), size_);
    settings.seed = seed;
    return {settings, {c.count, padded(c.count), size_}, c.restarts};
  }

  const Problem& problem_;
  const Index size_, most_;
  std::vector<Contender> contenders_;
};

}  // namespace pystanpf

#endif
