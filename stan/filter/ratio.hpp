// The mean of a custom proposal's importance ratio f / q, which is 1 if its densities are right.
//
// The plain average has no finite variance when q is narrower than f, as a good proposal is. So
// this draws from both, and uses the bridge identity (Meng and Wong 1996), whose terms are bounded:
//
//   E_q[f / (f + q)] = E_f[q / (f + q)].
//
// That also tests transition_lpdf against transition_rng. A proposal may leave out states that the
// observation rules out; any other share of the likelihood that it leaves out lowers the mean.
#ifndef PYSTANPF_FILTER_RATIO_HPP
#define PYSTANPF_FILTER_RATIO_HPP

#include <algorithm>
#include <cmath>
#include <vector>

#include "../resample/resampler.hpp"
#include "noise.hpp"
#include "run.hpp"
#include "series.hpp"

namespace pystanpf {

class ImportanceRatio {
 public:
  ImportanceRatio(const Problem& problem, std::uint64_t seed, const Shape& shape)
      : kernel_(problem.kernel),
        shape_(shape),
        noise_({scramble(noise_key(problem, seed)), shape.count, Series(problem.y).steps(), 0},
               false),
        state_(shape.cloud()),
        drawn_(shape.lanes),
        log_f_(shape.lanes),
        minus_log_q_(shape.lanes),
        log_g_(shape.lanes) {}

  // Adds a pair of draws for each live particle that enters the step.
  void add(const Step& step) {
    std::vector<double> a(shape_.count), b(shape_.count);
    draw(step, Role::propose);
    for (Index i = 0; i < shape_.count; ++i) a[i] = share(log_f_[i], log_q(i));
    draw(step, Role::move);
    for (Index i = 0; i < shape_.count; ++i) b[i] = share(log_q(i), log_f_[i]);
    add_left_out(step, b);
    for (Index i = 0; i < shape_.count; ++i) {
      a_ += a[i], b_ += b[i];
      aa_ += a[i] * a[i], ab_ += a[i] * b[i], bb_ += b[i] * b[i];
    }
  }

  // The mean and its standard error. They are 1 and 0 if no step used the proposal.
  std::vector<double> estimate() const {
    if (a_ == 0 && b_ == 0) return {1, 0};
    const double bottom = std::fmax(b_, 1e-100), mean = a_ / bottom;
    const double squares = aa_ - 2 * mean * ab_ + mean * mean * bb_;
    return {mean, std::sqrt(std::fmax(squares, 0)) / bottom};
  }

 private:
  // p / (p + other), from their logarithms.
  static double share(double log_p, double log_other) {
    const double value = 1 / (1 + std::exp(log_other - log_p));
    return std::isnan(value) ? 0 : value;
  }

  double log_q(Index i) const {
    return minus_log_q_[i] == -kInfinity ? -kInfinity : -minus_log_q_[i];
  }

  void run(const Step& step, Role role, const Array& log_weight) {
    kernel_.stage(role, step.t == 1 && role != Role::observe)
        ->forward({step.t, step.lanes, step.size, noise_.at(step.t), step.previous, state_.data(),
                   log_weight.data()});
  }

  void evaluate(const Step& step, Role role, const Array& out) {
    copy(drawn_.data(), shape_.lanes, out.data());
    run(step, role, out);
  }

  void draw(const Step& step, Role role) {
    for (Index i = 0; i < shape_.lanes; ++i)
      drawn_[i] = step.log_weight[i] > -kInfinity ? 0 : -kInfinity;
    run(step, role, drawn_);
    evaluate(step, Role::prior_density, log_f_);
    evaluate(step, Role::proposal_density, minus_log_q_);
  }

  // A draw from f that q cannot make counts by its share of the step's likelihood.
  void add_left_out(const Step& step, std::vector<double>& b) {
    evaluate(step, Role::observe, log_g_);
    const double top = *std::max_element(log_g_.data(), log_g_.data() + shape_.count);
    if (!std::isfinite(top)) return;
    double likelihood = 0, overlap = 0;
    for (Index i = 0; i < shape_.count; ++i)
      likelihood += std::exp(log_g_[i] - top), overlap += b[i];
    for (Index i = 0; i < shape_.count; ++i) {
      if (log_q(i) == -kInfinity) b[i] = overlap * std::exp(log_g_[i] - top) / likelihood;
    }
  }

  Kernel& kernel_;
  const Shape shape_;
  Noise noise_;  // Independent, and apart from the filter's.
  const Array state_, drawn_, log_f_, minus_log_q_, log_g_;
  double a_ = 0, b_ = 0, aa_ = 0, ab_ = 0, bb_ = 0;  // Sums over the pairs.
};

}  // namespace pystanpf

#endif
