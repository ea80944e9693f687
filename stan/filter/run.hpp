// The filter as its callers see it. The definitions are in runtime.hpp, which needs no model and
// no Stan, so a toolchain can compile it once.
#ifndef PYSTANPF_FILTER_RUN_HPP
#define PYSTANPF_FILTER_RUN_HPP

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "../kernel/argument.hpp"
#include "../kernel/kernel.hpp"
#include "series.hpp"

namespace pystanpf {

// One number in an argument of the user's own, where the autodiff kernel reads it.
struct Scalar {
  double value;
  void* address;
  void (*assign)(void* address, double value);
};
using Scalars = std::vector<Scalar>;

struct Problem {
  const char* caller;  // The Stan function, for messages.
  Kernel& kernel;
  Kernel& autodiff;  // The same model in Stan's own code, which explains failures and simulates.
  const Argument& y;
  std::vector<double> pf;
  std::function<std::string()> describe_arguments;
  Index tape_budget = 0;     // In bytes; 0 for the default.
  std::uint64_t repeat = 0;  // How many calls in this evaluation had the same seed and y.
  std::function<std::vector<Scalars>()> own_scalars = nullptr;  // By argument, for a simulation.
  std::function<std::string(int)> nan_at = nullptr;  // Names a covariate that is NaN at a step.
};

inline std::uint64_t noise_key(const Problem& problem, std::uint64_t seed) {
  const std::uint64_t key = combine(seed, Series(problem.y).fingerprint());
  return problem.repeat ? combine(key, problem.repeat) : key;
}

// By step; the means and sds have state_size entries a step.
struct FilterSummary {
  Index state_size = 0;
  std::vector<double> loglik, ess, dead, mean, sd;
};

// These throw std::domain_error for a bad value, which makes Stan reject the proposal, and
// std::invalid_argument for a bad size or setting, which stops the run.

// With `gradient`, the adjoints of the user's arguments are left in the kernel.
double run_loglik(const Problem& problem, bool gradient);
FilterSummary run_summary(const Problem& problem);
// One draw of x_1..x_T given y, step after step. `seed` makes the backward choices, and unless
// pystanpf_same_run is on it also replaces the one in `pf`.
std::vector<double> run_smoother(const Problem& problem, std::uint64_t seed);

// Whether this thread's calls are being recorded.
bool watching();

}  // namespace pystanpf

#endif
