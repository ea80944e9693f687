// Simulates states and observations: one particle's path, with no weighing and no resampling.
#ifndef PYSTANPF_FILTER_SIMULATION_HPP
#define PYSTANPF_FILTER_SIMULATION_HPP

#include <utility>
#include <vector>

#include "failure.hpp"
#include "noise.hpp"

namespace pystanpf {

// Step after step.
struct Simulation {
  std::vector<double> states, observations;
};

inline Simulation simulate(const Problem& problem, Index size, std::uint64_t seed) {
  const Series series(problem.y);
  Noise noise({seed, 1, series.steps(), 0}, false);
  Array previous(size * kLanes), state(size * kLanes), log_weight(kLanes);
  fill(log_weight.data(), kLanes, -kInfinity);
  log_weight[0] = 0;
  Simulation out;
  for (int t = 1; t <= series.steps(); ++t, std::swap(previous, state)) {
    const Step step{t, kLanes, size, noise.at(t), previous.data(), state.data(), log_weight.data()};
    problem.autodiff.stage(Role::move, t == 1)->forward(step);
    if (log_weight[0] == -kInfinity) {
      reject(problem,
             text("the simulation failed at t = ", t, ".\n", problem.autodiff.take_rejection()));
    }
    for (Index d = 0; d < size; ++d) out.states.push_back(state[d * kLanes]);
    const auto y =
        problem.autodiff.draw_observation(step, noise.random(t).word(Random::kSimulating));
    if (Index(y.size()) != series.width()) {
      throw std::invalid_argument(text("observation_rng returned ", y.size(), " values at t = ", t,
                                       ", but an observation has ", series.width(), "."));
    }
    out.observations.insert(out.observations.end(), y.begin(), y.end());
  }
  return out;
}

}  // namespace pystanpf

#endif
