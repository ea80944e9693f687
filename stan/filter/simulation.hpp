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

// The user's own arguments that are y again, so that the model can read earlier observations.
struct Feedback {
  std::vector<Index> arguments;
  double blank = 0;  // Stands for each observation after the first, until it is simulated.
};

class Past {
 public:
  Past(const Problem& problem, const Feedback& feedback) {
    if (feedback.arguments.empty()) return;
    const std::vector<Scalars> own = problem.own_scalars();
    for (Index k : feedback.arguments) copies_.push_back(own.at(k));
    for (std::size_t at = Series(problem.y).width(); at < problem.y.values.size(); ++at) {
      set(at, feedback.blank);
    }
  }

  void set(std::size_t at, double value) const {
    for (const Scalars& copy : copies_) copy.at(at).assign(copy[at].address, value);
  }

 private:
  std::vector<Scalars> copies_;
};

inline Simulation simulate(const Problem& problem, Index size, std::uint64_t seed,
                           const Feedback& feedback) {
  const Series series(problem.y);
  const Past past(problem, feedback);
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
    for (double value : y) {
      past.set(out.observations.size(), value);
      out.observations.push_back(value);
    }
  }
  return out;
}

}  // namespace pystanpf

#endif
