// Proposals: the ways to draw a step's particles, each a composition of the kernel's stages.
//
// A proposal adds log f(x | previous) - log q(x | previous, y) to the log-weight.
#ifndef PYSTANPF_FILTER_PROPOSAL_HPP
#define PYSTANPF_FILTER_PROPOSAL_HPP

#include <memory>
#include <vector>

#include "../kernel/kernel.hpp"
#include "../resample/resampler.hpp"
#include "settings.hpp"

namespace pystanpf {

// The model's own dynamics. A proposal has a stage's three passes, so this is just Role::move.
inline Stage& bootstrap(Kernel& kernel, bool first) { return *kernel.stage(Role::move, first); }

// A Gaussian guide (optimal, ekf or ukf), which steers the normals that the dynamics consume.
class Guided final : public Stage, StepNoise {
 public:
  Guided(Stage& guide, Stage& move, const Shape& shape)
      : guide_(guide), move_(move), shape_(shape) {
    rows_ = &no_rows_;
  }

  void forward(const Step& step) override { guide_.forward(step); }
  void reverse(const Step& step) override { guide_.reverse(step); }

  // Fisher's identity involves the model's densities alone: replay the move on the steered noise.
  void reverse_score(const Step& step) override {
    scratch_.reserve(shape_.cloud() + shape_.lanes);
    Step again = step;
    again.state = scratch_.data();
    again.log_weight = scratch_.data() + shape_.cloud();
    again.guided_noise = &steered_;
    fill(again.log_weight, shape_.lanes, 0);
    guide_.forward(again);
    again = step;
    again.noise = this;
    move_.reverse_score(again);
  }

 private:
  // A slot that the guide did not fill belongs to a branch that no particle takes.
  const double* make_row(Kind, Index slot) override {
    return slot < Index(steered_.size()) ? steered_[slot].data() : scratch_.data();
  }

  Stage &guide_, &move_;
  Shape shape_;
  Array scratch_;
  std::vector<Array> steered_;
  std::vector<const double*> no_rows_;
};

// The user's proposal_rng, proposal_lpdf and transition_lpdf.
class Custom final : public Stage {
 public:
  Custom(Kernel& kernel, bool first)
      : draw_(*kernel.stage(Role::propose, first)),
        prior_(*kernel.stage(Role::prior_density, first)),
        proposal_(*kernel.stage(Role::proposal_density, first)) {}

  void forward(const Step& step) override {
    draw_.forward(step);
    prior_.forward(step);
    proposal_.forward(step);
  }
  void reverse(const Step& step) override {
    proposal_.reverse(step);
    prior_.reverse(step);
    draw_.reverse(step);
  }
  void reverse_score(const Step& step) override { prior_.reverse(step); }

 private:
  Stage &draw_, &prior_, &proposal_;
};

inline Role guide_role(ProposalKind kind) {
  return kind == ProposalKind::optimal ? Role::optimal
         : kind == ProposalKind::ekf   ? Role::ekf
                                       : Role::ukf;
}

inline bool qualifies(Kernel& kernel, ProposalKind kind, bool first) {
  if (kind == ProposalKind::bootstrap || kind == ProposalKind::twisted) return true;
  if (kind != ProposalKind::custom) return kernel.stage(guide_role(kind), first);
  return kernel.stage(Role::propose, first) && kernel.stage(Role::proposal_density, first) &&
         kernel.stage(Role::prior_density, first);
}

// The proposal for each step. The bootstrap serves where there is no observation to steer
// towards, and at t = 1 if the initial distribution does not qualify. A twist serves every step.
class Proposals {
 public:
  Proposals(Kernel& kernel, ProposalKind kind, const Shape& shape, Stage* twisted) {
    if ((blind_[0] = blind_[1] = twisted)) return;
    if (!qualifies(kernel, kind, false)) refuse(kernel, kind);
    for (bool first : {false, true}) {
      blind_[first] = &bootstrap(kernel, first);
      if (kind == ProposalKind::bootstrap || !qualifies(kernel, kind, first)) continue;
      if (kind == ProposalKind::custom) {
        steered_[first] = std::make_unique<Custom>(kernel, first);
      } else {
        Stage& guide = *kernel.stage(guide_role(kind), first);
        steered_[first] = std::make_unique<Guided>(guide, *blind_[first], shape);
      }
    }
  }

  Stage& at(int t, bool observed) const {
    return observed && steered_[t == 1] ? *steered_[t == 1] : *blind_[t == 1];
  }

 private:
  [[noreturn]] static void refuse(Kernel& kernel, ProposalKind kind) {
    std::string why;
    if (kind == ProposalKind::custom) {
      why = "the functions block does not define";
      if (!kernel.stage(Role::propose, false)) why += " proposal_rng(x_prev, y, t, ...)";
      if (!kernel.stage(Role::proposal_density, false))
        why += " proposal_lpdf(x | x_prev, y, t, ...)";
      if (!kernel.stage(Role::prior_density, false)) why += " transition_lpdf(x | x_prev, t, ...)";
    } else {
      why = kernel.lacks(guide_role(kind));
    }
    const bool linearise = kind == ProposalKind::optimal && kernel.stage(Role::ekf, false);
    throw std::invalid_argument(text("proposal=\"", kProposalNames[int(kind) - 1],
                                     "\" is not available: ", why, ". Use proposal=\"",
                                     linearise ? "ekf" : "bootstrap", "\"."));
  }

  Stage* blind_[2];
  std::unique_ptr<Stage> steered_[2];
};

}  // namespace pystanpf

#endif
