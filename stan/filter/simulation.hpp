// Simulates states and observations: one particle's path, with no weighing and no resampling.
#ifndef PYSTANPF_FILTER_SIMULATION_HPP
#define PYSTANPF_FILTER_SIMULATION_HPP

#include <algorithm>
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

// The steps to simulate.
struct Stretch {
  int first, last;
  const double* before = nullptr;  // The state that enters `first`, unless that is 1.
  bool observed = true;            // Whether to draw the observations too.
  bool one_generator = false;      // Whether all steps' observations share one, which is quicker.
};

class Past {
 public:
  Past(const Problem& problem, const Feedback& feedback, int first) {
    if (feedback.arguments.empty()) return;
    const std::vector<Scalars> own = problem.own_scalars();
    for (Index k : feedback.arguments) copies_.push_back(own.at(k));
    const std::size_t known = std::max(first - 1, 1) * Series(problem.y).width();
    for (std::size_t at = known; at < problem.y.values.size(); ++at) set(at, feedback.blank);
  }

  void set(std::size_t at, double value) const {
    for (const Scalars& copy : copies_) copy.at(at).assign(copy[at].address, value);
  }

 private:
  std::vector<Scalars> copies_;
};

// One observation for each live particle, in turn.
inline std::vector<double> draw_observations(const Problem& problem, const Step& step,
                                             std::uint64_t seed) {
  const Index width = Series(problem.y).width();
  const Index alive =
      step.lanes - std::count(step.log_weight, step.log_weight + step.lanes, -kInfinity);
  std::vector<double> y = problem.autodiff.draw_observation(step, seed);
  if (Index(y.size()) != alive * width) {
    throw std::invalid_argument(text("observation_rng returned ", y.size() / alive,
                                     " values at t = ", step.t, ", but an observation has ", width,
                                     "."));
  }
  return y;
}

inline Simulation simulate(const Problem& problem, Index size, std::uint64_t seed,
                           const Feedback& feedback, const Stretch& stretch) {
  const Past past(problem, feedback, stretch.first);
  Noise noise({seed, 1, stretch.last, 0}, false);
  Array previous(size * kLanes), state(size * kLanes), log_weight(kLanes);
  fill(log_weight.data(), kLanes, -kInfinity);
  log_weight[0] = 0;
  for (Index d = 0; stretch.before && d < size; ++d) previous[d * kLanes] = stretch.before[d];
  Simulation out;
  std::size_t at = (stretch.first - 1) * Series(problem.y).width();
  for (int t = stretch.first; t <= stretch.last; ++t, std::swap(previous, state)) {
    const Step step{t, kLanes, size, noise.at(t), previous.data(), state.data(), log_weight.data()};
    problem.autodiff.stage(Role::move, t == 1)->forward(step);
    if (log_weight[0] == -kInfinity) {
      reject(problem, text("the simulation failed at t = ", t, ".\n",
                           with_missing_covariate(problem, t, problem.autodiff.take_rejection())));
    }
    for (Index d = 0; d < size; ++d) out.states.push_back(state[d * kLanes]);
    if (!stretch.observed) continue;
    const bool seeded = stretch.one_generator && t > stretch.first;
    const std::uint64_t word = seeded ? 0 : noise.random(t).word(Random::kSimulating);
    try {
      for (double y : draw_observations(problem, step, word)) {
        past.set(at++, y);
        out.observations.push_back(y);
      }
    } catch (const std::domain_error& error) {
      reject(problem, text("the simulation failed at t = ", t, ".\n",
                           with_missing_covariate(problem, t, error.what())));
    }
  }
  return out;
}

}  // namespace pystanpf

#endif
