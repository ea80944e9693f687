// Says why a step left no usable particle, and rejects the proposal.
#ifndef PYSTANPF_FILTER_FAILURE_HPP
#define PYSTANPF_FILTER_FAILURE_HPP

#include <stdexcept>

#include "run.hpp"
#include "series.hpp"

namespace pystanpf {

[[noreturn]] inline void reject(const Problem& problem, const std::string& message) {
  const std::string arguments = problem.describe_arguments();
  throw std::domain_error(arguments.empty() ? message : message + "\nArguments: " + arguments);
}

[[noreturn]] inline void reject_infinite_density(const Problem& problem, int t) {
  reject(problem, text("a particle has infinite weight at t = ", t, " (",
                       Series(problem.y).describe(t), "). Check that the density is bounded."));
}

// Generated code keeps no messages, so one particle repeats the step in Stan's own code.
inline std::string replay(const Problem& problem, const Step& step, Index witness) {
  std::string said = problem.kernel.take_rejection();
  if (!said.empty()) return said;
  fill(step.log_weight, step.lanes, -kInfinity);
  step.log_weight[witness] = 0;
  problem.autodiff.stage(Role::move, step.t == 1)->forward(step);
  if (Series(problem.y).observed(step.t)) {
    problem.autodiff.stage(Role::observe, false)->forward(step);
  }
  return problem.autodiff.take_rejection();
}

// Puts a covariate that is NaN at step t, if there is one, before Stan's complaint.
inline std::string with_missing_covariate(const Problem& problem, int t, const std::string& said) {
  const std::string name = problem.nan_at ? problem.nan_at(t) : "";
  if (name.empty()) return said;
  return text(name, " is NaN. A covariate may be NaN only where the model does not use it.\n",
              said);
}

[[noreturn]] inline void reject_collapse(const Problem& problem, const Step& step, Index witness) {
  const Series series(problem.y);
  std::string why = replay(problem, step, witness);
  if (const Index component = series.missing_component(step.t)) {
    why = text("Component ", component, " of y[", step.t, "] is NaN. An observation is skipped ",
               "only if all of it is NaN; test is_nan in observation_lpdf to use the rest.",
               why.empty() ? "" : "\n", why);
  } else if (!why.empty()) {
    why = with_missing_covariate(problem, step.t, why);
  } else {
    why =
        "The model cannot produce this observation at these parameters; check the observation "
        "density or use more particles.";
  }
  reject(problem, text("every particle has zero weight at t = ", step.t, " (",
                       series.describe(step.t), ").\n", why));
}

}  // namespace pystanpf

#endif
