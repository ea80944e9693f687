// Gradient rules: what is held fixed in a draw, and what a particle inherits from its ancestor.
//
//   pathwise  holds the noise fixed and ignores that ancestors change: the value's own derivative.
//   mop       adds the discounted derivative of the log-probability of choosing each ancestor.
//   score     does that too, but holds each draw's value fixed: Fisher's identity.
//
// The discount forgets distant steps, but an initial-value parameter has no other step to act in.
// So if there is one, `score` weighs the first state's draws by all the data. That is noisier.
#ifndef PYSTANPF_FILTER_GRADIENT_HPP
#define PYSTANPF_FILTER_GRADIENT_HPP

#include "../kernel/kernel.hpp"
#include "../resample/resampler.hpp"
#include "settings.hpp"

namespace pystanpf {

class GradientRule {
 public:
  GradientRule(const Settings& settings, const Shape& shape, const Kernel& kernel)
      : kind_(settings.gradient),
        discount_(settings.discount),
        shape_(shape),
        remembers_start_(kernel.has_initial_parameter() && kind_ == GradientKind::score &&
                         discount_ < 1 && settings.resampling != Resampling::soft) {}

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

  bool remembers_start() const { return remembers_start_; }

  // The adjoint of log W with no discount, given that of the new log-weights.
  void inherit(const std::int32_t* ancestor, const double* log_weight_adj, double* out) const {
    const double baseline = 1.0 / shape_.count;
    fill(out, shape_.lanes, 0);
    for (Index i = 0; i < shape_.count; ++i) out[ancestor[i]] += log_weight_adj[i] - baseline;
  }

 private:
  GradientKind kind_;
  double discount_;
  Shape shape_;
  bool remembers_start_;
};

}  // namespace pystanpf

#endif
