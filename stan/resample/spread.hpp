// The weighted mean and covariance of a cloud.
#ifndef PYSTANPF_RESAMPLE_SPREAD_HPP
#define PYSTANPF_RESAMPLE_SPREAD_HPP

#include "resampler.hpp"

namespace pystanpf {

// Sums deviations from one of the particles, so a component that they all share comes out exact
// and has a variance of exactly zero.
inline void weighted_mean(const Shape& shape, const Weighted& in, double* mean) {
  Index anchor = 0;
  while (anchor + 1 < shape.count && !(in.weight[anchor] > 1e-3)) ++anchor;
  for (Index d = 0; d < shape.size; ++d) {
    const double* x = in.state + d * shape.lanes;
    const double origin = x[anchor];
    Pack total = 0.0;
    for (Index i = 0; i < shape.lanes; i += kLanes) {
      total += load(in.weight + i) * (load(x + i) - origin);
    }
    mean[d] = origin + sum_lanes(total) * in.scale;
  }
}

inline double weighted_covariance(const Shape& shape, const Weighted& in, const double* mean,
                                  Index a, Index b) {
  const double *x = in.state + a * shape.lanes, *y = in.state + b * shape.lanes;
  Pack total = 0.0;
  for (Index i = 0; i < shape.lanes; i += kLanes) {
    total += load(in.weight + i) * (load(x + i) - mean[a]) * (load(y + i) - mean[b]);
  }
  return sum_lanes(total) * in.scale;
}

}  // namespace pystanpf

#endif
