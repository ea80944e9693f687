// The fixed points of moment matching, which have exactly zero mean and unit covariance.
#ifndef PYSTANPF_RESAMPLE_POINTS_HPP
#define PYSTANPF_RESAMPLE_POINTS_HPP

#include <algorithm>
#include <memory>

#include "../draw/lattice.hpp"
#include "../simd/special.hpp"
#include "resampler.hpp"

namespace pystanpf {

// Normal quantiles of the lattice's first dimensions, whitened by Gram-Schmidt. Zero in the
// padding. There must be more particles than components.
class WhitePoints {
 public:
  explicit WhitePoints(const Shape& shape) : shape_(shape), z_(shape.cloud()) {
    const auto lattice = Lattice::of(shape.count);
    for (Index d = 0; d < shape.size; ++d) {
      double* row = z_.data() + d * shape.lanes;
      const Index g = lattice->generator(d);
      for (Index i = 0; i < shape.count; ++i) row[i] = (i * g % shape.count + 0.5) / shape.count;
      // With few particles the lattice can repeat itself; fixed random points then stand in.
      for (int attempt = 0;; ++attempt) {
        for (Index i = 0; i < shape.count; ++i) row[i] = normal_quantile(row[i]);
        if (whiten(row, d) > 1e-2) break;
        Random(0, d).uniforms(attempt, shape.lanes, row);
      }
    }
  }

  static std::shared_ptr<const WhitePoints> of(const Shape& shape) {
    thread_local std::shared_ptr<const WhitePoints> last;
    if (!last || last->shape_.count != shape.count || last->shape_.size != shape.size) {
      last = std::make_shared<const WhitePoints>(shape);
    }
    return last;
  }

  const double* operator[](Index d) const { return z_.data() + d * shape_.lanes; }

  // Gives a row zero mean, unit variance, and no correlation with the first `rows` of the points.
  // Returns the sd that it had left before it was scaled.
  double whiten(double* row, Index rows) const {
    const Index count = shape_.count, lanes = shape_.lanes;
    std::fill(row + count, row + lanes, 0.0);
    const double mean = sum(row, lanes) / count;
    for (Index i = 0; i < count; ++i) row[i] -= mean;
    for (Index d = 0; d < rows; ++d) {
      add_scaled(-dot(row, (*this)[d], lanes) / count, (*this)[d], lanes, row);
    }
    const double sd = std::sqrt(dot(row, row, lanes) / count), scale = sd > 0 ? 1 / sd : 0;
    for (Index i = 0; i < lanes; i += kLanes) store(row + i, load(row + i) * scale);
    return sd;
  }

 private:
  Shape shape_;
  Array z_;
};

}  // namespace pystanpf

#endif
