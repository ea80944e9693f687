// Filtered means, sds and likelihood terms that independent runs agree on.
#ifndef PYSTANPF_FILTER_SUMMARIES_HPP
#define PYSTANPF_FILTER_SUMMARIES_HPP

#include <array>
#include <optional>

#include "ladder.hpp"
#include "lagged.hpp"

namespace pystanpf {

class Summariser {
 public:
  // The run that `given` describes if it is right, since its terms add up to particle_loglik.
  // Otherwise the average of the runs that it was checked against.
  static FilterSummary summarise(const Problem& problem, const Settings& given,
                                 const Shape& shape) {
    std::optional<FilterSummary> own;
    try {
      if (given.proposal != ProposalKind::twisted) own = run(problem, given, shape);
    } catch (const std::domain_error&) {  // More particles may survive. If not, the ladder says so.
    }
    // The seed follows the arguments, so that the errors average out over a posterior's draws.
    FilterSummary pooled;
    Ladder(problem, given, shape.size, kFewest)
        .allow_restarts()
        .climb(call_key(problem), [&](Rung& rung) { return attempt(problem, rung, pooled); });
    return own && compare(*own, pooled).shortfall <= 1 && same_sds(*own, pooled) ? *own : pooled;
  }

 private:
  static constexpr Index kFewest = 256;
  static constexpr int kRuns = 3;
  static constexpr double kLeastEss = 32;
  // How far a run may be from the average: in sds or nats at any step, and in nats in all.
  static constexpr double kStepError = 0.25, kTotalError = 0.5;
  static constexpr double kRounding = 1e-9;  // Of a mean, where the state has no spread.

  static FilterSummary run(const Problem& problem, const Settings& settings, const Shape& shape) {
    FilterSummary summary;
    Filter(problem, settings, shape, Filter::kValue).forward(&summary);
    return summary;
  }

  static Verdict attempt(const Problem& problem, Rung& rung, FilterSummary& pooled) {
    std::array<FilterSummary, kRuns> runs;
    for (FilterSummary& each : runs) {
      const Settings& settings = rung.next_run();
      each = settings.proposal == ProposalKind::twisted
                 ? LaggedFilter(problem, settings, rung.shape, rung.restarts).run()
                 : run(problem, settings, rung.shape);
      if (Verdict verdict = judge_ess(each, kLeastEss); verdict.shortfall > 1) return verdict;
    }
    pooled = average(runs);
    Verdict worst;
    for (const FilterSummary& each : runs) {
      if (Verdict verdict = compare(each, pooled); verdict.shortfall > worst.shortfall) {
        worst = verdict;
      }
    }
    return worst;
  }

  // It works in differences from the first run, which keeps a constant exact.
  static FilterSummary average(const std::array<FilterSummary, kRuns>& runs) {
    FilterSummary all = runs[0];
    for (const auto part : {&FilterSummary::loglik, &FilterSummary::ess, &FilterSummary::mean}) {
      for (std::size_t k = 0; k < (all.*part).size(); ++k) {
        for (const auto& each : runs)
          (all.*part)[k] += ((each.*part)[k] - (runs[0].*part)[k]) / kRuns;
      }
    }
    for (std::size_t k = 0; k < all.sd.size(); ++k) {
      double variance = 0;
      for (const auto& each : runs) {
        variance += std::pow(each.sd[k], 2) + std::pow(each.mean[k] - all.mean[k], 2);
      }
      all.sd[k] = std::sqrt(variance / kRuns);
    }
    return all;
  }

  static double unit(const FilterSummary& pooled, Index k) {
    return pooled.sd[k] + kRounding * std::fabs(pooled.mean[k]);
  }

  // The ladder cannot ask this much, since a state with heavy tails may have no sd to agree on.
  static bool same_sds(const FilterSummary& one, const FilterSummary& pooled) {
    for (std::size_t k = 0; k < one.sd.size(); ++k) {
      if (!(std::fabs(one.sd[k] - pooled.sd[k]) <= kStepError * unit(pooled, k))) return false;
    }
    return true;
  }

  static Verdict compare(const FilterSummary& one, const FilterSummary& pooled) {
    double worst = 0, total = 0;
    const char* what = "";
    Index where = 0;
    const auto note = [&](double error, const char* name, Index t) {
      if (std::isnan(error)) error = kInfinity;
      if (std::fabs(error) > worst) worst = std::fabs(error), what = name, where = t;
    };
    const Index steps = one.loglik.size(), size = one.state_size;
    for (Index t = 1; t <= steps; ++t) {
      const double gap = one.loglik[t - 1] - pooled.loglik[t - 1];
      note(gap / kStepError, "term", t);
      total += gap;
      for (Index k = (t - 1) * size; k < t * size; ++k) {
        if (one.mean[k] == pooled.mean[k]) continue;
        note((one.mean[k] - pooled.mean[k]) / unit(pooled, k) / kStepError, "mean", t);
      }
    }
    note(total / kTotalError, "sum of the terms", steps);
    return {worst * worst, worst > 1 ? text("runs disagree on the ", what, " at t = ", where) : ""};
  }
};

}  // namespace pystanpf

#endif
