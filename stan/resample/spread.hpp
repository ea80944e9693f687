// The weighted mean and covariance of a cloud.
#ifndef PYSTANPF_RESAMPLE_SPREAD_HPP
#define PYSTANPF_RESAMPLE_SPREAD_HPP

#include "resampler.hpp"

namespace pystanpf {

// A particle with a fair share of the weight. Sums of deviations from it cancel little, and a
// component that all particles share comes out exact, with a variance of exactly zero.
inline Index anchor(const Shape& shape, const Weighted& in) {
  Index i = 0;
  while (i + 1 < shape.count && !(in.weight[i] * in.scale * shape.count > 1e-2)) ++i;
  return i;
}

inline void weighted_mean(const Shape& shape, const Weighted& in, double* mean) {
  const Index from = anchor(shape, in);
  for (Index d = 0; d < shape.size; ++d) {
    const double* x = in.state + d * shape.lanes;
    const double origin = x[from];
    Pack total = 0.0;
    for (Index i = 0; i < shape.lanes; i += kLanes) {
      total += load(in.weight + i) * (load(x + i) - origin);
    }
    mean[d] = origin + sum_lanes(total) * in.scale;
  }
}

// For a scalar state, in one pass. That is too coarse to tell when a covariance is singular.
inline void weighted_mean_and_sd(const Shape& shape, const Weighted& in, double& mean, double& sd) {
  const double origin = in.state[anchor(shape, in)];
  Pack first = 0.0, second = 0.0;
  for (Index i = 0; i < shape.lanes; i += kLanes) {
    const Pack deviation = load(in.state + i) - origin, part = load(in.weight + i) * deviation;
    first += part;
    second += part * deviation;
  }
  const double shift = sum_lanes(first) * in.scale;
  const double variance = sum_lanes(second) * in.scale - shift * shift;
  mean = origin + shift;
  sd = variance < 0 ? 0 : std::sqrt(variance);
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
