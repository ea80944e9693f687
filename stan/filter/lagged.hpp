// The filtering distributions under a twist, by drawing a block of recent steps afresh.
//
// A twist looks ahead, so its weights are filtering weights only at the last step that it sees.
// Step t therefore starts again from the filtering cloud of an earlier step s, under a twist that
// sees y_{s+1}..y_t. As a rule s is t - 1. It moves back when too few of that cloud's particles can
// lead to those data, as after a vague start or before an outlier.
//
// Each block copies some particles and drops others, so a component with little noise, such as a
// seasonal pattern, loses its variety over many blocks. With `restarts`, s is always 0.
#ifndef PYSTANPF_FILTER_LAGGED_HPP
#define PYSTANPF_FILTER_LAGGED_HPP

#include <algorithm>
#include <vector>

#include "../resample/ordered.hpp"
#include "../twist/twist.hpp"
#include "failure.hpp"
#include "noise.hpp"
#include "tape.hpp"

namespace pystanpf {

class LaggedFilter {
 public:
  LaggedFilter(const Problem& problem, const Settings& settings, const Shape& shape, bool restarts)
      : problem_(problem),
        series_(problem.y),
        shape_(shape),
        restarts_(restarts),
        longest_(std::clamp<Index>(Tape::kBudget / 8 / (shape.cloud() + shape.lanes), 1, kLongest)),
        twist_(problem.kernel, series_, settings, shape, noise_key(problem, settings.seed)),
        noise_({noise_key(problem, settings.seed), shape.count, series_.steps(), 1}, false),
        resampler_(shape),
        clouds_(restarts ? 2 : longest_ + 1),
        previous_(shape.cloud()),
        log_weight_(shape.lanes),
        weight_(shape.lanes),
        memo_(shape.lanes) {}

  // A step's ESS is the lesser of those at the ends of its block. In between, the defence may put
  // its share on a few particles that lead nowhere.
  FilterSummary run(FilterSummary summary = {}) {
    for (int t = 1; t <= series_.steps(); ++t) {
      Cloud& cloud = at(t);
      cloud.state.reserve(shape_.cloud()), cloud.log_weight.reserve(shape_.lanes);
      const int start = choose_start(t);
      const double entering = start ? ess_ : shape_.count;
      cloud.loglik = start ? at(start).loglik + weights_.log_total() : 0;
      for (int u = start + 1; u <= t; ++u) {
        if (u > 1) resample(u - 1, u == start + 1 ? at(start) : cloud);
        advance(u, cloud, u < t);
        cloud.loglik += weights_.log_total();
      }
      for (Index i = 0; i < shape_.lanes; ++i) cloud.log_weight[i] = log_weight_[i] - weights_.top;
      cloud.log_total = std::log(weights_.total);
      summary.add(shape_, weighted(t, cloud), cloud.loglik - (t > 1 ? at(t - 1).loglik : 0),
                  std::fmin(entering, ess_));
    }
    return summary;
  }

 private:
  static constexpr Index kLongest = 128;
  static constexpr double kEnough = 0.25;  // Of the particles, to start a block from.

  struct Cloud {
    Array state, log_weight;
    double log_total;  // Normalises the weights.
    double loglik;     // Of the observations so far.
  };

  Cloud& at(int t) { return clouds_[t % clouds_.size()]; }

  // Doubles the lag until enough particles count, and leaves that block entered.
  int choose_start(int t) {
    if (restarts_) return enter(0, t), 0;
    int best = t - 1;
    double most = 0;
    for (Index lag = 1; lag <= longest_; lag *= 2) {
      const int start = std::max<Index>(t - lag, 0);
      enter(start, t);
      if (start == 0 || ess_ >= kEnough * shape_.count) return start;
      if (ess_ > most) most = ess_, best = start;
    }
    enter(best, t);
    return best;
  }

  // Aims the twist at step t, and weighs the cloud of `start` by it. Step 0 has no cloud.
  void enter(int start, int t) {
    twist_.aim(std::max(start, 1), t);
    if (start == 0) return;
    const Cloud& cloud = at(start);
    for (Index i = 0; i < shape_.lanes; ++i) log_weight_[i] = cloud.log_weight[i] - cloud.log_total;
    twist_.steering().resume(step_at(start, cloud));
    weigh(start);
  }

  void resample(int t, const Cloud& cloud) {
    resampler_.forward(weighted(t, cloud), previous_.data(), nullptr);
  }

  void advance(int t, const Cloud& cloud, bool look_ahead) {
    fill(log_weight_.data(), shape_.lanes, -kInfinity);
    std::fill_n(log_weight_.data(), shape_.count, -std::log(shape_.count));
    const Step step = step_at(t, cloud);
    try {
      twist_.steering().forward(step);
      if (series_.observed(t)) problem_.kernel.stage(Role::observe, false)->forward(step);
    } catch (const std::logic_error& error) {
      throw std::invalid_argument(text("at t = ", t, ": ", error.what()));
    }
    if (look_ahead) twist_.steering().weigh_ahead(step);
    weigh(t);
  }

  void weigh(int t) {
    weights_ = exponentiate(log_weight_.data(), shape_.lanes, weight_.data(), weight_.data());
    if (weights_.top == kInfinity) reject_infinite_density(problem_, t);
    if (!std::isfinite(weights_.top)) reject_collapse(problem_, step_at(t, at(t)), 0);
    ess_ = effective_size(weight_.data(), shape_.lanes, weights_.total);
  }

  Step step_at(int t, const Cloud& cloud) {
    return {t,
            shape_.lanes,
            shape_.size,
            noise_.at(t),
            previous_.data(),
            cloud.state.data(),
            log_weight_.data()};
  }

  Weighted weighted(int t, const Cloud& cloud) const {
    return {cloud.state.data(), weight_.data(), 1 / weights_.total, noise_.random(t), memo_.data()};
  }

  const Problem& problem_;
  const Series series_;
  const Shape shape_;
  const bool restarts_;
  const Index longest_;
  Twist twist_;
  Noise noise_;
  Ordered resampler_;
  std::vector<Cloud> clouds_;  // A ring, by step.
  const Array previous_, log_weight_, weight_, memo_;
  WeightSummary weights_{};  // Of weight_,
  double ess_ = 0;           // and so is this.
};

}  // namespace pystanpf

#endif
