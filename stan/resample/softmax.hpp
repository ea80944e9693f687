// The part shared by schemes that blend: x'_i is the mean of the particles under a softmax.
#ifndef PYSTANPF_RESAMPLE_SOFTMAX_HPP
#define PYSTANPF_RESAMPLE_SOFTMAX_HPP

#include "../simd/elementary.hpp"
#include "resampler.hpp"

namespace pystanpf {

// Turns logits into probabilities in place, and returns their log-sum-exp.
inline double softmax(double* row, Index lanes) {
  Pack top = -kInfinity, total = 0.0;
  for (Index j = 0; j < lanes; j += kLanes) top = larger(load(row + j), top);
  const double shift = max_lane(top);
  for (Index j = 0; j < lanes; j += kLanes) {
    const Pack e = exp(load(row + j) - shift);
    store(row + j, e);
    total += e;
  }
  const double mass = sum_lanes(total), scale = 1 / mass;
  for (Index j = 0; j < lanes; j += kLanes) store(row + j, load(row + j) * scale);
  return shift + std::log(mass);
}

// x'_i = sum of share_j x_j.
inline void blend(const Shape& shape, const Weighted& in, const double* share, Index i,
                  double* state) {
  for (Index d = 0; d < shape.size; ++d) {
    state[d * shape.lanes + i] = dot(share, in.state + d * shape.lanes, shape.lanes);
  }
}

// Adds to the old particles' adjoints, and sets those of the logits behind `share`.
inline void blend_reverse(const Shape& shape, const Weighted& in, const double* share, Index i,
                          const ResampleAdjoints& adj, double* logit_adj) {
  const Index lanes = shape.lanes;
  fill(logit_adj, lanes, 0);
  for (Index d = 0; d < shape.size; ++d) {
    add_scaled(adj.state[d * lanes + i], share, lanes, adj.old_state + d * lanes);
    add_scaled(adj.state[d * lanes + i], in.state + d * lanes, lanes, logit_adj);
  }
  const double mean = dot(share, logit_adj, lanes);
  for (Index j = 0; j < lanes; j += kLanes) {
    store(logit_adj + j, load(share + j) * (load(logit_adj + j) - mean));
  }
}

inline void take_logs(const Weighted& in, Index lanes, double* log_weight) {
  for (Index j = 0; j < lanes; j += kLanes) store(log_weight + j, log(load(in.weight + j)));
}

}  // namespace pystanpf

#endif
