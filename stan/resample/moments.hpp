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
#include <type_traits>
#include <utility>
#include <vector>

#include "../kernel/kernel.hpp"
#include "../text.hpp"
#include "points.hpp"
#include "spread.hpp"

namespace pystanpf {

class Moments : public Resampler {
 public:
  explicit Moments(const Shape& shape) : Resampler(shape), memo_adj_(memo_size()) {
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
    if (shape_.size == 1) {
      weighted_mean_and_sd(shape_, in, in.memo[0], in.memo[1]);
    } else {
      weighted_mean(shape_, in, in.memo);
      factorise(in);
    }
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

  void reverse(const Weighted& in, const ResampleAdjoints& adj) override {
    if (shape_.size == 1) return reverse(std::integral_constant<Index, 1>(), in, adj);
    reverse(shape_.size, in, adj);
  }

  // In place of `reverse`, for a FusedStep that must run next. It leaves the adjoints of the memo
  // `before` here, and the next call of either function takes those and ignores `state_adj`.
  Matching match(const Weighted& in, const double* state_adj, const double* before) {
    const double own = shape_.size == 1 ? prepare(std::integral_constant<Index, 1>(), in, state_adj)
                                        : prepare(shape_.size, in, state_adj);
    projected_ = true;
    return {(*points_)[0], before, in.memo, in.weight, own, memo_adj_.data(), {}};
  }

 private:
  // From the adjoint of the new cloud to those of m and L.
  void project(const double* state_adj) {
    const Index size = shape_.size, lanes = shape_.lanes;
    const double* z = (*points_)[0];
    for (Index a = 0; a < size; ++a) {
      const double* row = state_adj + a * lanes;
      double* factor_adj = &memo_adj_[size + a * size];
      Pack total = 0.0, along = 0.0;
      for (Index i = 0; i < lanes; i += kLanes) {
        total += load(row + i);
        along += load(row + i) * load(z + i);
      }
      memo_adj_[a] = sum_lanes(total);
      factor_adj[0] = sum_lanes(along);
      for (Index b = 1; b <= a; ++b) factor_adj[b] = dot(row, (*points_)[b], lanes);
    }
  }

  // With S the adjoint of the covariance C and c_i = x_i - m, the adjoints of x_i and log W_i are
  // W_i (m_adj + 2 S c_i) and W_i c_i'(m_adj + S c_i). The second sum to tr(S C), which is half
  // the inner product of L and its adjoint, so normalising them needs no pass of its own.
  //
  // Leaves Matching's `adjoints` in memo_adj_, and returns its `own`.
  template <class Size>
  double prepare(Size size, const Weighted& in, const double* state_adj) {
    if (!std::exchange(projected_, false)) project(state_adj);
    const double* factor = in.memo + size;
    double trace = 0;
    for (Index a = 0; a < size; ++a) {
      for (Index b = 0; b <= a; ++b) {
        trace += 0.5 * memo_adj_[size + a * size + b] * factor[a * size + b];
      }
    }
    factorise_reverse(size, factor);
    for (Index k = 0; k < size * (size + 1); ++k) memo_adj_[k] *= in.scale;
    return (1 - trace) * in.scale;
  }

  template <class Size>
  void reverse(Size size, const Weighted& in, const ResampleAdjoints& adj) {
    const Index lanes = shape_.lanes;
    const double *const state = in.state, *const weights = in.weight;
    double *const old_state = adj.old_state, *const old_log_weight = adj.old_log_weight;
    const double *const mean = in.memo, mean_0 = mean[0], own = prepare(size, in, adj.state);
    for (Index a = 0; a < size; ++a) {
      const double* s = &memo_adj_[size + a * size];
      const double m_adj = memo_adj_[a], s_0 = s[0], mean_a = mean[a];
      for (Index i = 0; i < lanes; i += kLanes) {
        // The weight goes first, since that of a particle whose square overflows is zero.
        const Pack weight = load(weights + i);
        Pack pull = weight * (load(state + i) - mean_0) * s_0;
        for (Index b = 1; b < size; ++b) {
          pull += weight * (load(state + b * lanes + i) - mean[b]) * s[b];
        }
        const Pack half = weight * m_adj + pull;
        const Pack before = a == 0 ? weight * own : load(old_log_weight + i);
        store(old_log_weight + i, before + half * (load(state + a * lanes + i) - mean_a));
        store(old_state + a * lanes + i, half + pull);
      }
    }
  }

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
  template <class Size>
  void factorise_reverse(Size size, const double* l) {
    double* s = memo_adj_.data() + size;
    for (Index a = size - 1; a >= 0; --a) {
      for (Index b = a; b >= 0; --b) {
        const double pivot = l[b * size + b];
        const double rest_adj = pivot > 0 ? s[a * size + b] * ((a == b ? 0.5 : 1) / pivot) : 0;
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
  std::vector<double> memo_adj_;
  bool projected_ = false;
};

}  // namespace pystanpf

#endif
