// From log-weights to weights and a log-likelihood term.
#ifndef PYSTANPF_FILTER_WEIGHTS_HPP
#define PYSTANPF_FILTER_WEIGHTS_HPP

#include "../simd/array.hpp"
#include "../simd/elementary.hpp"

namespace pystanpf {

// The weights are exp(log-weight - top).
struct WeightSummary {
  double top;    // Not finite if every particle is dead, or if any log-weight is +infinity.
  double total;  // From 1 to kMostWeight.

  double log_total() const { return top + std::log(total); }
};

constexpr double kMostWeight = 1e20;

// `upcoming` is a row to fetch meanwhile.
inline WeightSummary exponentiate(const double* log_weight, Index lanes, double* weight,
                                  const double* upcoming) {
  // Any one particle nearly always sets the scale well enough, which spares a search for the best.
  double top = log_weight[lanes / 2 - 1];
  for (bool searched = false;; searched = true) {
    Pack sums = 0.0;
    for (Index i = 0; i < lanes; i += kLanes) {
      const Pack w = quick_exp(load(log_weight + i) - top);
      prefetch(upcoming + i);
      store(weight + i, w);
      sums += w;
    }
    const double total = sum_lanes(sums);
    if (total < kMostWeight || searched) return {top, total};
    Pack largest = -kInfinity;
    for (Index i = 0; i < lanes; i += kLanes) largest = larger(load(log_weight + i), largest);
    top = max_lane(largest);
  }
}

inline double effective_size(const double* weight, Index lanes, double total) {
  return total * total / dot(weight, weight, lanes);
}

// The sum of the steps' log_total(), with one logarithm for many steps.
class LogLikelihood {
 public:
  void add(const WeightSummary& weights) {
    sum_ += weights.top;
    product_ *= weights.total;
    if (product_ > 1e250) sum_ = value(), product_ = 1;
  }
  double value() const { return sum_ + std::log(product_); }

 private:
  double sum_ = 0, product_ = 1;
};

}  // namespace pystanpf

#endif
