// Moment matching: x'_i = m + L z_i, where m and L L' are the weighted mean and covariance and the
// z_i are fixed points with exactly zero mean and unit covariance.
//
// It is smooth in the particles and weights. It treats each filtering distribution as Gaussian,
// so its bias does not vanish as N grows.
#ifndef PYSTANPF_RESAMPLE_MOMENTS_HPP
#define PYSTANPF_RESAMPLE_MOMENTS_HPP

#include <algorithm>
#include <memory>
#include <stdexcept>
#include <vector>

#include "../draw/lattice.hpp"
#include "../filter/text.hpp"
#include "../simd/special.hpp"
#include "spread.hpp"

namespace pystanpf {

// Normal quantiles of the lattice's first dimensions, whitened by Gram-Schmidt. Zero in the
// padding.
class WhitePoints {
 public:
  explicit WhitePoints(const Shape& shape) : shape_(shape), z_(shape.cloud()) {
    const auto lattice = Lattice::of(shape.count);
    for (Index d = 0; d < shape.size; ++d) {
      double* row = z_.data() + d * shape.lanes;
      const Index g = lattice->generator(d);
      for (Index i = 0; i < shape.count; ++i) row[i] = (i * g % shape.count + 0.5) / shape.count;
      // With few particles the lattice can repeat itself; fixed random points then stand in.
      for (int attempt = 0; !whiten(d); ++attempt) Random(0, d).uniforms(attempt, shape.lanes, row);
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

 private:
  bool whiten(Index d) {
    const Index count = shape_.count, lanes = shape_.lanes;
    double* row = z_.data() + d * lanes;
    for (Index i = 0; i < lanes; ++i) row[i] = i < count ? normal_quantile(row[i]) : 0;
    const double mean = sum(row, lanes) / count;
    for (Index i = 0; i < count; ++i) row[i] -= mean;
    for (Index e = 0; e < d; ++e) {
      add_scaled(-dot(row, (*this)[e], lanes) / count, (*this)[e], lanes, row);
    }
    const double sd = std::sqrt(dot(row, row, lanes) / count);
    for (Index i = 0; i < count; ++i) row[i] /= sd;
    return sd > 1e-2;
  }

  Shape shape_;
  Array z_;
};

class Moments : public Resampler {
 public:
  explicit Moments(const Shape& shape)
      : Resampler(shape), mean_adj_(shape.size), square_adj_(shape.size * shape.size) {
    if (shape.count <= shape.size) {
      throw std::invalid_argument(text("pf[1] (particles) is ", shape.count,
                                       ", but resampling=\"moments\" needs more ",
                                       "particles than the state's ", shape.size, " components."));
    }
    points_ = WhitePoints::of(shape);
  }

  // m, then L by rows.
  Index memo_size() const override { return shape_.size * (shape_.size + 1); }

  void forward(const Weighted& in, double* state, double*) override {
    weighted_mean(shape_, in, in.memo);
    factorise(in);
    replay(in, state);
  }

  void replay(const Weighted& in, double* state) override {
    const Index size = shape_.size, lanes = shape_.lanes;
    const double *mean = in.memo, *factor = in.memo + size, *z = (*points_)[0];
    for (Index a = 0; a < size; ++a) {
      double* row = state + a * lanes;
      const double m = mean[a], l = factor[a * size];
      for (Index i = 0; i < lanes; i += kLanes) store(row + i, m + l * load(z + i));
      for (Index b = 1; b <= a; ++b) add_scaled(factor[a * size + b], (*points_)[b], lanes, row);
    }
  }

  // With S the adjoint of the covariance and c_i = x_i - m, the adjoints of x_i and log W_i are
  // W_i (m_adj + 2 S c_i) and W_i c_i'(m_adj + S c_i).
  void reverse(const Weighted& in, const ResampleAdjoints& adj) override {
    const Index size = shape_.size, lanes = shape_.lanes;
    const double* mean = in.memo;
    for (Index a = 0; a < size; ++a) {
      const double* row = adj.state + a * lanes;
      mean_adj_[a] = sum(row, lanes);
      for (Index b = 0; b <= a; ++b) square_adj_[a * size + b] = dot(row, (*points_)[b], lanes);
    }
    factorise_reverse(in.memo + size);
    for (Index a = 0; a < size; ++a) {
      const double *s = &square_adj_[a * size], m_adj = mean_adj_[a], scale = in.scale;
      for (Index i = 0; i < lanes; i += kLanes) {
        const Pack weight = load(in.weight + i) * scale;
        const auto centred = [&](Index b) { return load(in.state + b * lanes + i) - mean[b]; };
        Pack pull = weight * s[0] * centred(0);
        for (Index b = 1; b < size; ++b) pull += weight * s[b] * centred(b);
        const Pack half = weight * m_adj + pull;
        store(adj.old_log_weight + i, load(adj.old_log_weight + i) + half * centred(a));
        store(adj.old_state + a * lanes + i, half + pull);
      }
    }
  }

 private:
  // A component that the earlier ones determine, to rounding, gets a column of zeros.
  static constexpr double kSingular = 1e-12;

  // Cholesky, row by row.
  void factorise(const Weighted& in) const {
    const Index size = shape_.size;
    double* l = in.memo + size;
    for (Index a = 0; a < size; ++a) {
      for (Index b = 0; b <= a; ++b) {
        const double covariance = weighted_covariance(shape_, in, in.memo, a, b);
        double rest = covariance;
        for (Index k = 0; k < b; ++k) rest -= l[a * size + k] * l[b * size + k];
        if (a == b) {
          l[a * size + a] = rest <= kSingular * covariance ? 0 : std::sqrt(rest);
        } else {
          l[a * size + b] = l[b * size + b] > 0 ? rest / l[b * size + b] : 0;
        }
      }
    }
  }

  // Turns the adjoint of L into the symmetric adjoint of the covariance, in place.
  void factorise_reverse(const double* l) {
    const Index size = shape_.size;
    double* s = square_adj_.data();
    for (Index a = size - 1; a >= 0; --a) {
      for (Index b = a; b >= 0; --b) {
        const double pivot = l[b * size + b];
        const double rest_adj = pivot > 0 ? s[a * size + b] / (a == b ? 2 * pivot : pivot) : 0;
        if (a != b) s[b * size + b] -= rest_adj * l[a * size + b];
        for (Index k = 0; k < b; ++k) {
          s[a * size + k] -= rest_adj * l[b * size + k];
          s[b * size + k] -= rest_adj * l[a * size + k];
        }
        s[a * size + b] = s[b * size + a] = a == b ? rest_adj : rest_adj / 2;
      }
    }
  }

  std::shared_ptr<const WhitePoints> points_;
  std::vector<double> mean_adj_, square_adj_;
};

}  // namespace pystanpf

#endif
