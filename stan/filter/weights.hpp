// From log-weights to weights and a log-likelihood term, and back.
#ifndef PYSTANPF_FILTER_WEIGHTS_HPP
#define PYSTANPF_FILTER_WEIGHTS_HPP

#include "../simd/array.hpp"
#include "../simd/elementary.hpp"

namespace pystanpf {

struct WeightSummary {
  double top;    // The largest log-weight: -infinity if every particle is dead.
  double total;  // The sum of the weights, which are scaled to a largest of 1.
  double squares;

  double log_total() const { return top + std::log(total); }
  double ess() const { return total * total / squares; }
};

// `upcoming` is a row to fetch meanwhile.
inline WeightSummary exponentiate(const double* log_weight, Index lanes, double* weight,
                                  const double* upcoming) {
  Pack largest = -kInfinity, total = 0.0, squares = 0.0;
  for (Index i = 0; i < lanes; i += kLanes) largest = larger(load(log_weight + i), largest);
  const double top = max_lane(largest);
  for (Index i = 0; i < lanes; i += kLanes) {
    const Pack w = exp(load(log_weight + i) - top);
    prefetch(upcoming + i);
    store(weight + i, w);
    total += w;
    squares += w * w;
  }
  return {top, sum_lanes(total), sum_lanes(squares)};
}

// The log-weights l give the term lse(l), whose adjoint is 1, and log W = l - lse(l). This turns
// the adjoint of log W into that of l, in place.
inline void exponentiate_reverse(const double* weight, double scale, Index lanes, double* adj) {
  add_scaled((1 - sum(adj, lanes)) * scale, weight, lanes, adj);
}

}  // namespace pystanpf

#endif
