// What a watched run looks into beside its result: the particles that Stan rejected, as opposed to
// those with a density of zero, and whether a custom proposal's densities match its draws.
#ifndef PYSTANPF_FILTER_INSPECTOR_HPP
#define PYSTANPF_FILTER_INSPECTOR_HPP

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "proposal.hpp"
#include "ratio.hpp"
#include "run.hpp"

namespace pystanpf {

class Inspector {
 public:
  Inspector(const Problem& problem, const Settings& settings, const Shape& shape)
      : problem_(problem),
        shape_(shape),
        flags_(shape.lanes),
        state_(shape.cloud()),
        log_weight_(shape.lanes) {
    if (settings.proposal == ProposalKind::custom) ratio_.emplace(problem, settings.seed, shape);
  }

  // The filter calls these three in turn at each step.
  void before_draw(Step& step, bool observed) {
    custom_ = ratio_ && observed && qualifies(problem_.kernel, ProposalKind::custom, step.t == 1);
    if (custom_) ratio_->add(step);
    step.invalid = flags_.data();
    invalid_.push_back(0);
  }

  // `noise` is what the particles drew with.
  void after_draw(const Step& step, StepNoise* noise) {
    collect(step, [&](Step again) {
      again.noise = noise;
      again.state = state_.data();
      if (!custom_) return bootstrap(problem_.autodiff, step.t == 1).forward(again);
      Custom(problem_.autodiff, step.t == 1).forward(again);
    });
  }

  void after_observation(const Step& step) {
    collect(step, [&](const Step& again) {
      problem_.autodiff.stage(Role::observe, false)->forward(again);
    });
  }

  // By step, the particles that met an invalid argument, a NaN or a `reject`.
  const std::vector<double>& invalid() const { return invalid_; }
  // What Stan said of the first of them.
  const std::string& rejection() const { return rejection_; }
  const std::optional<ImportanceRatio>& ratio() const { return ratio_; }

 private:
  // Generated code keeps no messages, so one of the particles repeats the stage in Stan's own code.
  template <class Repeat>
  void collect(const Step& step, Repeat repeat) {
    double *const first = flags_.data(), *const last = first + shape_.count;
    const Index witness = std::find(first, last, 1.0) - first;
    if (witness == shape_.count) return;
    invalid_.back() += std::count(first, last, 1.0);
    fill(first, shape_.lanes, 0);
    if (!rejection_.empty()) return;

    fill(log_weight_.data(), shape_.lanes, -kInfinity);
    log_weight_[witness] = 0;
    problem_.autodiff.take_rejection();
    repeat(Step{step.t, step.lanes, step.size, step.noise, step.previous, step.state,
                log_weight_.data()});
    rejection_ = problem_.autodiff.take_rejection();
  }

  const Problem& problem_;
  const Shape shape_;
  const Array flags_, state_, log_weight_;
  std::optional<ImportanceRatio> ratio_;
  bool custom_ = false;  // Whether this step draws from the user's proposal.
  std::vector<double> invalid_;
  std::string rejection_;
};

}  // namespace pystanpf

#endif
