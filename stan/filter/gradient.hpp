// Gradient rules: what is held fixed in a draw, and what a particle inherits from its ancestor.
//
//   pathwise  holds the noise fixed and ignores that ancestors change: the value's own derivative.
//   mop       adds the discounted derivative of the log-probability of choosing each ancestor.
//   score     does that too, but holds each draw's value fixed: Fisher's identity.
#ifndef PYSTANPF_FILTER_GRADIENT_HPP
#define PYSTANPF_FILTER_GRADIENT_HPP

#include "../kernel/kernel.hpp"
#include "../resample/resampler.hpp"
#include "settings.hpp"

namespace pystanpf {

class GradientRule {
 public:
  GradientRule(const Settings& settings, const Shape& shape)
      : kind_(settings.gradient), discount_(settings.discount), shape_(shape) {}

  void reverse_draws(Stage& proposal, const Step& step) const {
    kind_ == GradientKind::score ? proposal.reverse_score(step) : proposal.reverse(step);
  }

  // The adjoint of each choice's log-probability, given that of the new log-weights, or null.
  // The baseline 1 / N has no effect on average and cancels most of the resampling noise.
  const double* choice_adjoint(const double* log_weight_adj, double* out) const {
    if (kind_ == GradientKind::pathwise) return nullptr;
    for (Index i = 0; i < shape_.lanes; i += kLanes) {
      store(out + i, discount_ * (load(log_weight_adj + i) - 1.0 / shape_.count));
    }
    return out;
  }

 private:
  GradientKind kind_;
  double discount_;
  Shape shape_;
};

}  // namespace pystanpf

#endif
