// A kernel whose stages are compiled where they can be, and are otherwise the autodiff kernel's.
#ifndef PYSTANPF_KERNEL_MIXED_HPP
#define PYSTANPF_KERNEL_MIXED_HPP

#include "kernel.hpp"

namespace pystanpf {

class MixedKernel final : public Kernel {
 public:
  MixedKernel(Kernel& compiled, Kernel& autodiff) : compiled_(compiled), autodiff_(autodiff) {}

  Stage* stage(Role role, bool first) override {
    Stage* const fast = compiled_.stage(role, first);
    return fast ? fast : autodiff_.stage(role, first);
  }
  FusedStep* fused() override { return compiled_.fused(); }
  std::string lacks(Role role) const override { return compiled_.lacks(role); }
  Index state_size(StepNoise& noise, Index lanes) override {
    return autodiff_.state_size(noise, lanes);
  }
  bool discrete() const override { return compiled_.discrete(); }
  bool whole_state() const override { return compiled_.whole_state(); }
  bool has_initial_parameter() const override { return compiled_.has_initial_parameter(); }
  std::string take_rejection() override { return autodiff_.take_rejection(); }

 private:
  Kernel &compiled_, &autodiff_;
};

}  // namespace pystanpf

#endif
