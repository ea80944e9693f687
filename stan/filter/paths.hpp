// A path of states given the observations, where no weight will correct it.
//
// A path from one run is biased, unless the run is chosen in proportion to its likelihood. So this
// runs a Metropolis chain between independent runs (Andrieu, Doucet and Holenstein 2010), and draws
// the path from the run on which it ends. The spread of the runs' log-likelihoods says how fast the
// chain forgets its start.
#ifndef PYSTANPF_FILTER_PATHS_HPP
#define PYSTANPF_FILTER_PATHS_HPP

#include <memory>
#include <vector>

#include "ladder.hpp"
#include "smoother.hpp"

namespace pystanpf {

class PathSampler {
 public:
  static std::vector<double> draw(const Problem& problem, const Settings& given, Index size,
                                  std::uint64_t seed) {
    std::vector<double> path;
    Ladder(problem, given, size, kFewest).climb(seed, [&](Rung& rung) {
      return attempt(problem, rung, path);
    });
    return path;
  }

 private:
  static constexpr Index kFewest = 128;
  static constexpr int kPilots = 4;
  static constexpr double kRunsPerNat = 12;  // After the pilots, for each nat of their sd.
  static constexpr double kWidest = 0.75;    // The most that sd may be.
  // Where the weight falls on a few particles, a rare run is far above the rest, and the sd of a
  // few runs does not show it.
  static constexpr double kLeastEss = 4;

  static Verdict attempt(const Problem& problem, Rung& rung, std::vector<double>& path) {
    const std::uint64_t key = noise_key(problem, rung.settings.seed);
    std::unique_ptr<Filter> held;
    double held_loglik = -kInfinity, mean = 0, squares = 0;
    for (int run = 1, runs = kPilots; run <= runs; ++run) {
      auto filter =
          std::make_unique<Filter>(problem, rung.next_run(), rung.shape, Filter::kReverse);
      FilterSummary summary;
      const double loglik = filter->forward(run == 1 ? &summary : nullptr);
      if (!std::isfinite(loglik)) reject(problem, "the log-likelihood overflows.");
      if (run == 1) {
        if (Verdict verdict = judge_ess(summary, kLeastEss); verdict.shortfall > 1) return verdict;
      }
      const double step = loglik - mean;
      mean += step / run, squares += step * (loglik - mean);
      const double sd = std::sqrt(squares / (std::max(run, kPilots) - 1));
      if (sd > kWidest) {
        return {sd * sd / (kWidest * kWidest), text("the log-likelihood has an sd of ", sd)};
      }
      // The length is fixed here. A chain that stopped when its runs looked calm would be biased.
      if (run == kPilots) runs += int(std::round(kRunsPerNat * sd));
      if (std::log(Random(key, run).uniform(Random::kAccepting)) < loglik - held_loglik) {
        held = std::move(filter), held_loglik = loglik;
      }
    }
    path = Smoother(problem.kernel, *held, rung.shape).draw(Series(problem.y).steps(), key);
    return {};
  }
};

}  // namespace pystanpf

#endif
