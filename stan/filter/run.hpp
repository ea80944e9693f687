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

namespace pystanpf {

struct Problem {
  const char* caller;  // The Stan function, for messages.
  Kernel& kernel;
  Kernel& autodiff;  // The same model in Stan's own code, which explains failures and simulates.
  const Argument& y;
  std::vector<double> pf;
  std::function<std::string()> describe_arguments;
  Index tape_budget = 0;  // In bytes; 0 for the default.
};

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
// One draw of x_1..x_T given y, step after step. `seed` replaces the one in `pf`.
std::vector<double> run_smoother(const Problem& problem, std::uint64_t seed);

}  // namespace pystanpf

#endif
