// One step of the stand-in, by weighted least squares on a cloud of particles.
#ifndef PYSTANPF_TWIST_REGRESSION_HPP
#define PYSTANPF_TWIST_REGRESSION_HPP

#include <vector>

#include "../filter/weights.hpp"
#include "../resample/resampler.hpp"
#include "stand_in.hpp"

namespace pystanpf::twist {

// Sets `weight` in proportion to exp(base + power * log_weight), for the largest of power, half of
// it, and so on, that leaves an effective sample size of `least`. `base` may be null.
inline void temper(const double* base, const double* log_weight, double power, double least,
                   Index lanes, double* scratch, double* weight) {
  constexpr int kMostHalvings = 30;
  for (int k = 0;; ++k, power /= 2) {
    for (Index i = 0; i < lanes; i += kLanes) {
      store(scratch + i, (base ? load(base + i) : 0.0) + power * load(log_weight + i));
    }
    const double total = exponentiate(scratch, lanes, weight, scratch).total;
    if (k < kMostHalvings && effective_size(weight, lanes, total) < least) continue;
    for (Index i = 0; i < lanes; i += kLanes) store(weight + i, load(weight + i) * (1 / total));
    return;
  }
}

class Regression {
 public:
  explicit Regression(const Shape& shape) : shape_(shape), root_weight_(shape.lanes) {}

  // The state on the previous one, if there is one, and on the noise. The weights sum to 1.
  void fit_move(const double* weight, const double* previous, const Vector& previous_centre,
                const std::vector<const double*>& noise, const double* state, Site& site) {
    const Index size = shape_.size, lags = previous ? size : 0, inputs = lags + noise.size();
    rows_.clear();
    for (Index d = 0; d < lags; ++d) rows_.push_back(previous + d * shape_.lanes);
    rows_.insert(rows_.end(), noise.begin(), noise.end());
    for (Index d = 0; d < size; ++d) rows_.push_back(state + d * shape_.lanes);
    if (!regress(weight, inputs)) return;

    site.loading.reset(noise.size(), size + 1), site.residual.reset(size, size + 1);
    for (Index d = 0; d < size; ++d) {
      site.centre[d] = mean_[inputs + d];
      for (Index j = 0; j < inputs; ++j) {
        (j < lags ? site.move[d][j] : site.loading[j - lags][d]) = slopes_[j][d];
        site.move[d][size] += slopes_[j][d] * ((j < lags ? previous_centre[j] : 0) - mean_[j]);
      }
      for (Index k = 0; k <= d; ++k) site.residual[k][d] = factor_[inputs + d][inputs + k];
    }
  }

  // log g on a quadratic in what it reads, with no products of two where the particles are too few.
  void fit_observation(const double* weight, const double* state, const double* log_g,
                       const std::vector<Index>& reads, Site& site) {
    const Index count = reads.size(), lanes = shape_.lanes;
    const bool products = count * (count + 3) / 2 <= shape_.count / kParticlesForEachTerm;
    rows_.clear();
    for (Index d : reads) rows_.push_back(state + d * lanes);
    if (count == 0 || !regress(weight, 0)) return;
    const Vector middle = mean_;
    fit_.root.reset(count, count);
    terms_.reserve(count * (products ? count + 3 : 4) / 2 * lanes);
    for (Index a = 0; a < count; ++a) {
      const double sd = fit_.root[a][a] = std::sqrt(inner(factor_[a], factor_[a], count));
      for (Index i = 0; i < lanes; i += kLanes) {
        store(&terms_[a * lanes + i], (load(rows_[a] + i) - middle[a]) * (sd > 0 ? 1 / sd : 0));
      }
      rows_[a] = &terms_[a * lanes];
    }
    each_product(count, products, [&](Index a, Index b, Index term) {
      for (Index i = 0; i < lanes; i += kLanes) {
        store(&terms_[term * lanes + i], load(rows_[a] + i) * load(rows_[b] + i));
      }
      rows_.push_back(&terms_[term * lanes]);
    });
    const Index inputs = rows_.size();
    rows_.push_back(log_g);
    if (!regress(weight, inputs)) return;

    fit_.reset(count);
    fit_.value = mean_[inputs] - inner(slopes_[0], mean_.data(), inputs);
    std::copy_n(slopes_[0], count, fit_.slope[0]);
    each_product(count, products, [&](Index a, Index b, Index term) {
      fit_.curvature[a][b] -= slopes_[term][0], fit_.curvature[b][a] -= slopes_[term][0];
    });
    Vector back(shape_.size);
    for (Index a = 0; a < count; ++a) back[reads[a]] = site.centre[reads[a]] - middle[a];
    fit_.write(reads, kReach, site);
    recentre(site.observation, back.data(), 1);
  }

 private:
  static constexpr Index kParticlesForEachTerm = 8;
  // In sds of the cloud. A peak that is fitted farther out is an extrapolation, and can run away.
  static constexpr double kReach = 3;

  template <class Visit>
  static void each_product(Index count, bool products, Visit visit) {
    for (Index a = 0, term = count; a < count; ++a) {
      for (Index b = products ? 0 : a; b <= a; ++b) visit(a, b, term++);
    }
  }

  // Regresses the later rows_ on the first `inputs`. The Cholesky factor of their joint covariance
  // holds both the slopes and the residuals' own factor. An input that adds nothing gets no slope.
  bool regress(const double* weight, Index inputs) {
    const Index count = rows_.size(), lanes = shape_.lanes;
    const Index anchor = std::max_element(weight, weight + shape_.count) - weight;
    centred_.reserve(count * lanes), mean_.resize(count);
    for (Index i = 0; i < lanes; i += kLanes) store(&root_weight_[i], sqrt(load(weight + i)));
    for (Index j = 0; j < count; ++j) {
      // Deviations from one particle give a constant row a variance of exactly zero.
      double* const row = &centred_[j * lanes];
      for (Index i = 0; i < lanes; i += kLanes) {
        const Pack deviation = load(rows_[j] + i) - rows_[j][anchor];
        store(row + i, select(load(weight + i) > 0.0, deviation, Pack(0.0)));
      }
      const double shift = dot(row, weight, lanes);
      mean_[j] = rows_[j][anchor] + shift;
      for (Index i = 0; i < lanes; i += kLanes) {
        store(row + i, (load(row + i) - shift) * load(&root_weight_[i]));
      }
    }
    inner_products(count);
    if (!factor_.finite()) return false;
    cholesky(factor_);
    slopes_.reset(inputs, count - inputs);
    for (Index j = 0; j < inputs; ++j) {
      for (Index d = inputs; d < count; ++d) slopes_[j][d - inputs] = factor_[d][j];
    }
    solve_upper(factor_, slopes_);
    return slopes_.finite();
  }

  // The lower triangle, four entries at a time, which loads each row a quarter as often.
  void inner_products(Index count) {
    const Index lanes = shape_.lanes;
    factor_.reset(count, count);
    for (Index a = 0; a < count; ++a) {
      const double* row = &centred_[a * lanes];
      Index b = 0;
      for (; b + 3 <= a; b += 4) {
        const double* other = &centred_[b * lanes];
        Pack first = 0.0, second = 0.0, third = 0.0, fourth = 0.0;
        for (Index i = 0; i < lanes; i += kLanes) {
          const Pack x = load(row + i);
          first += x * load(other + i), second += x * load(other + lanes + i);
          third += x * load(other + 2 * lanes + i), fourth += x * load(other + 3 * lanes + i);
        }
        factor_[a][b] = sum_lanes(first), factor_[a][b + 1] = sum_lanes(second);
        factor_[a][b + 2] = sum_lanes(third), factor_[a][b + 3] = sum_lanes(fourth);
      }
      for (; b <= a; ++b) factor_[a][b] = dot(row, &centred_[b * lanes], lanes);
    }
  }

  const Shape shape_;
  std::vector<const double*> rows_;
  Array root_weight_, centred_, terms_;
  Vector mean_;
  Matrix factor_, slopes_;
  Quadratic fit_;
};

}  // namespace pystanpf::twist

#endif
