// Gives each particle many tries at a step whose observation is a surprise.
//
// An event of chance p is seen only by some 1 / p particles, and only one step needs that many. So
// each particle draws K children there, keeps one in proportion to its weight, and takes their mean
// weight. That is unbiased for any K that does not depend on those children. K comes from a trial
// run of the step, which is then thrown away.
#ifndef PYSTANPF_FILTER_TRIES_HPP
#define PYSTANPF_FILTER_TRIES_HPP

#include <algorithm>
#include <vector>

#include "../resample/resampler.hpp"
#include "noise.hpp"
#include "weights.hpp"

namespace pystanpf {

class Tries {
 public:
  Tries(const NoiseSpec& spec, const Shape& shape, Index most)
      : key_(spec.key),
        shape_(shape),
        most_(most),
        noise_(spec, false),
        state_(shape.cloud()),
        log_weight_(shape.lanes),
        weight_(shape.lanes),
        total_(shape.lanes),
        counts_(spec.steps + 1) {}

  // Moves and observes. Returns false, and does nothing, if one try is enough.
  bool advance(const Step& step, Stage& move, Stage& observe) {
    Index& count = counts_[step.t];  // A checkpointed tape runs a step again.
    if (count == 0) count = needed(attempt(step, move, observe, 0).log_total());
    if (count == 1) return false;

    double top = -kInfinity;  // The totals are in units of exp(top).
    fill(total_.data(), shape_.lanes, 0);
    fill(step.state, shape_.cloud(), 0);
    for (Index k = 1; k <= count; ++k) {
      const WeightSummary tried = attempt(step, move, observe, k);
      if (tried.top == kInfinity) return false;  // The plain step reports an infinite density.
      if (!std::isfinite(tried.top)) continue;
      const double before = std::exp(std::fmin(top - tried.top, 0));
      top = std::fmax(top, tried.top);
      keep_some(step, before, std::exp(tried.top - top), Random(key_, step.t).child(k).uniform(0));
    }
    for (Index i = 0; i < shape_.lanes; ++i) {
      step.log_weight[i] = top + std::log(total_[i] / count);
    }
    return true;
  }

 private:
  static constexpr double kHits = 16;  // Children that should meet the event.
  static constexpr double kLongestFall = 3;

  WeightSummary attempt(const Step& step, Stage& move, Stage& observe, Index k) {
    noise_.use_key(combine(combine(key_, Random::kTrying), k));
    copy(step.log_weight, shape_.lanes, log_weight_.data());
    const Step tried{step.t,        step.lanes,    step.size,         noise_.at(step.t),
                     step.previous, state_.data(), log_weight_.data()};
    move.forward(tried);
    observe.forward(tried);
    return exponentiate(log_weight_.data(), shape_.lanes, weight_.data(), state_.data());
  }

  // An event matters only if its chance is above this step's term over a typical one. The j-th step
  // that wants more than the limit gets a j-th of it, so a hopeless run costs little more.
  Index needed(double term) {
    if (std::isnan(term)) term = -kInfinity;
    const double typical = seen_ ? sum_ / seen_ : std::fmax(term, -kLongestFall);
    sum_ += seen_ ? std::fmax(term, typical - kLongestFall) : std::isfinite(term) ? term : typical;
    ++seen_;
    const double wanted = kHits * std::exp(typical - term) / shape_.count;
    const Index limit = std::max<Index>(most_ / (1 + spent_), 1);
    spent_ += wanted >= limit;
    return Index(std::clamp(wanted, 1.0, double(limit)));
  }

  // One uniform serves all particles: each needs only its own choice to be fair.
  void keep_some(const Step& step, double before, double now, double u) {
    for (Index i = 0; i < shape_.lanes; i += kLanes) {
      const Mask alive = load(&log_weight_[i]) > -kInfinity;
      const Pack weight = select(alive, now * load(&weight_[i]), Pack(0.0));
      const Pack total = before * load(&total_[i]) + weight;
      const Mask kept = weight > u * total;
      store(&total_[i], total);
      for (Index at = i; at < shape_.cloud(); at += shape_.lanes) {
        store(step.state + at, select(kept, load(&state_[at]), load(step.state + at)));
      }
    }
  }

  const std::uint64_t key_;
  const Shape shape_;
  const Index most_;
  Noise noise_;
  Array state_, log_weight_, weight_, total_;
  std::vector<Index> counts_;
  double sum_ = 0;  // Of the trials' terms.
  Index seen_ = 0, spent_ = 0;
};

}  // namespace pystanpf

#endif
