// The filter as its callers see it. The definitions are in runtime.hpp, which needs no model and
// no Stan, so a toolchain can compile it once.
#ifndef PYSTANPF_FILTER_RUN_HPP
#define PYSTANPF_FILTER_RUN_HPP

#include <cstdint>
#include <cstring>
#include <functional>
#include <string>
#include <vector>

#include "../kernel/argument.hpp"
#include "../kernel/kernel.hpp"
#include "../resample/spread.hpp"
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
  std::function<std::vector<Scalars>()> own_scalars = nullptr;  // By argument.
  int model = 0;                                                // Its number in the program.
  std::function<std::string(int)> nan_at = nullptr;  // Names a covariate that is NaN at a step.
  bool fresh_seed = false;  // Whether no later call will share its noise, or gain by a cache.

  // The same call, on the first steps of its series or under other settings.
  Problem on(const Argument& series, std::vector<double> settings) const {
    return {
        caller, kernel,      autodiff, series, std::move(settings), describe_arguments, tape_budget,
        repeat, own_scalars, model,    nan_at};
  }
};

inline std::uint64_t noise_key(const Problem& problem, std::uint64_t seed) {
  const std::uint64_t key = combine(seed, Series(problem.y).fingerprint());
  return problem.repeat ? combine(key, problem.repeat) : key;
}

// Equal for two calls that make the same run.
inline std::uint64_t call_key(const Problem& problem) {
  std::uint64_t key = combine(problem.model, problem.repeat);
  const auto add = [&](double v) {
    std::uint64_t bits;
    std::memcpy(&bits, &v, sizeof bits);
    key = combine(key, bits);
  };
  for (const Index length : problem.y.dims) add(length);
  for (const double v : problem.y.values) add(v);
  for (const double v : problem.pf) add(v);
  for (const Scalars& argument : problem.own_scalars()) {
    add(argument.size());
    for (const Scalar& scalar : argument) add(scalar.value);
  }
  return key;
}

// By step; the means and sds have state_size entries a step.
struct FilterSummary {
  Index state_size = 0;
  std::vector<double> loglik, ess, dead, mean, sd;
  // If set, it gets each step's cloud, term and ESS, and they are not kept here.
  std::function<void(const Weighted&, double, double)> visit;

  // The next step, apart from its dead.
  void add(const Shape& shape, const Weighted& cloud, double term, double effective) {
    if (visit) return visit(cloud, term, effective);
    state_size = shape.size;
    loglik.push_back(term);
    ess.push_back(effective);
    mean.resize(mean.size() + shape.size);
    double* const centre = mean.data() + mean.size() - shape.size;
    weighted_mean(shape, cloud, centre);
    for (Index d = 0; d < shape.size; ++d) {
      sd.push_back(std::sqrt(weighted_covariance(shape, cloud, centre, d, d)));
    }
  }
};

// These throw std::domain_error for a bad value, which makes Stan reject the proposal, and
// std::invalid_argument for a bad size or setting, which stops the run.

// With `gradient`, the adjoints of the user's arguments are left in the kernel.
double run_loglik(const Problem& problem, bool gradient);
// These two measure the filter that they need, and throw std::domain_error if none will do.
FilterSummary run_summary(const Problem& problem);
// One draw of x_1..x_T given y, step after step.
std::vector<double> run_smoother(const Problem& problem, std::uint64_t seed);

// Whether this thread's calls are being recorded.
bool watching();

}  // namespace pystanpf

#endif
