// Only in the headers that `pystanpf header` writes. Their compiled kernel is a copy of the model's
// functions, which the user may have edited since. So a process's first call runs a few particles
// through both that copy and Stan's own code, and stops the run if they disagree.
#ifndef PYSTANPF_FILTER_STALENESS_HPP
#define PYSTANPF_FILTER_STALENESS_HPP

#include <algorithm>
#include <atomic>
#include <cmath>
#include <memory>
#include <stdexcept>
#include <vector>

#include "../autodiff/facts.hpp"
#include "noise.hpp"
#include "run.hpp"
#include "series.hpp"

namespace pystanpf {

namespace detail {

// Gives all of a particle's draws the same noise, since C++ does not fix the order of two in one
// expression. Fresh noise comes in the end, for a loop that draws until it likes the result.
class RepeatedNoise final : public StepNoise {
 public:
  explicit RepeatedNoise(StepNoise& source) : source_(source) { rows_ = &no_rows_; }

 private:
  const double* make_row(Kind kind, Index slot) override {
    return source_.row(kind, slot < 10000 ? 0 : slot);
  }

  StepNoise& source_;
  std::vector<const double*> no_rows_;
};

class KernelComparison {
 public:
  KernelComparison(Kernel& compiled, Kernel& autodiff, const Argument& y)
      : compiled_(compiled), autodiff_(autodiff), series_(y) {}

  // What differs, or null.
  const char* difference() {
    const Index steps = std::min(series_.steps(), kSteps);
    if (steps == 0) return nullptr;
    Noise source({1, kParticles, steps, 0}, false);
    const Index size = compiled_.state_size(*source.at(1), kParticles);
    const Index wanted = autodiff_.state_size(*source.at(1), kParticles);
    if (size < 1 || wanted < 1) return nullptr;
    if (size != wanted) return "the state's size";

    Array previous(size * kParticles), state(size * kParticles), log_weight(kParticles);
    for (int t = 1; t <= steps; ++t) {
      RepeatedNoise noise(*source.at(t));
      const Step step{
          t, kParticles, size, &noise, previous.data(), state.data(), log_weight.data()};
      if (const char* what = difference(step)) return what;
      // Keeping only the best particle holds the states near the data.
      const Index best =
          std::max_element(&log_weight[0], &log_weight[0] + kParticles) - &log_weight[0];
      if (!std::isfinite(log_weight[best])) break;
      for (Index d = 0; d < size; ++d) {
        fill(&previous[d * kParticles], kParticles, state[d * kParticles + best]);
      }
      conclusive_ = t > 1 || steps == 1;
    }
    return nullptr;
  }

  // False if the particles died too early to tell.
  bool conclusive() const { return conclusive_; }

 private:
  static constexpr Index kParticles = padded(32), kSteps = 50;

  const char* difference(const Step& step) {
    const bool first = step.t == 1, observed = series_.observed(step.t);
    if (observed && autodiff_.stage(Role::propose, first) &&
        compiled_.stage(Role::propose, first)) {
      fill(step.log_weight, step.lanes, 0);
      if (differs(Role::propose, first, step) || differs(Role::proposal_density, first, step) ||
          differs(Role::prior_density, first, step)) {
        return "the custom proposal";
      }
    }
    fill(step.log_weight, step.lanes, 0);
    if (differs(Role::move, first, step)) return first ? "initial_rng" : "transition_rng";
    return observed && differs(Role::observe, false, step) ? "the observation density" : nullptr;
  }

  // Runs a stage on both kernels, and leaves the compiled one's result in `step`. Rounding can turn
  // a count or a branch, and overflow can kill a particle on one kernel alone, so it takes many
  // particles that live on both.
  bool differs(Role role, bool first, const Step& step) {
    Stage *ours = compiled_.stage(role, first), *stans = autodiff_.stage(role, first);
    if (!ours || !stans) return false;
    Array state(step.size * step.lanes), log_weight(step.lanes);
    copy(step.state, step.size * step.lanes, state.data());
    copy(step.log_weight, step.lanes, log_weight.data());
    Step twin = step;
    twin.state = state.data();
    twin.log_weight = log_weight.data();
    ours->forward(step);
    stans->forward(twin);

    const auto apart = [](double a, double b, double tolerance) {
      return std::fabs(a - b) > tolerance * (1 + std::fabs(a));
    };
    Index strays = 0;
    for (Index i = 0; i < step.lanes; ++i) {
      if (!std::isfinite(log_weight[i]) || !std::isfinite(step.log_weight[i])) continue;
      bool stray = apart(log_weight[i], step.log_weight[i], 1e-4);
      for (Index at = i; at < step.size * step.lanes; at += step.lanes) {
        stray |= apart(state[at], step.state[at], 1e-6);
      }
      strays += stray;
    }
    return strays > step.lanes / 4;
  }

  Kernel &compiled_, &autodiff_;
  const Series series_;
  bool conclusive_ = false;
};

}  // namespace detail

void check_kernel(const Problem& problem, std::vector<Argument>& arguments, int model) {
  static std::atomic<bool> all_checked[std::size(kModels)];
  std::atomic<bool>& checked = all_checked[model];
  if (checked) return;
  const char* what = "the number of arguments";
  const std::string signature = kModels[model].signature;
  const auto is_argument = [](char code) { return code != 'a' && code != '(' && code != ')'; };
  if (Index(arguments.size()) == std::count_if(signature.begin(), signature.end(), is_argument)) {
    const bool discrete = problem.autodiff.discrete();
    const auto compiled = make_compiled_kernel(arguments, model);
    detail::KernelComparison comparison(*compiled, problem.autodiff, problem.y);
    try {
      what = comparison.difference();
    } catch (const std::logic_error&) {
      // The filter will meet a fault in the model too, and explain it.
      what = problem.autodiff.discrete() != discrete ? "a whole-numbered draw" : nullptr;
    }
    if (!what) {
      checked = comparison.conclusive();
      return;
    }
  }
  throw std::invalid_argument(text(problem.caller, ": the user header and the model disagree on ",
                                   what, ". Run `pystanpf header` again after each edit to the ",
                                   "model's functions, and rebuild."));
}

}  // namespace pystanpf

#endif
