// Runs the autodiff kernel's density stages on a model whose densities are all infinite.
#include "autodiff/kernel.hpp"

using namespace pystanpf;

struct Unbounded {
  std::tuple<> values;

  template <Function F, class X>
  static constexpr bool defines() {
    return F == Function::transition_lpdf || F == Function::proposal_lpdf;
  }
  template <Function F, class... Args>
  double call(const Args&...) const {
    return kInfinity;
  }
};

extern "C" __attribute__((visibility("default"))) double log_weight_of_the_ratio() {
  const Unbounded model;
  AutodiffKernel<Unbounded, double, void> kernel(model, nullptr, kModels[0]);
  const Array cloud(kLanes), log_weight(kLanes);
  const Step step{2, kLanes, 1, nullptr, cloud.data(), cloud.data(), log_weight.data()};
  kernel.stage(Role::prior_density, false)->forward(step);
  kernel.stage(Role::proposal_density, false)->forward(step);
  return log_weight[0];
}
