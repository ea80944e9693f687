// Systematic resampling of particles sorted by state: unbiased, and nearby parameters pick nearby
// ancestors. A vector state is sorted along the leading principal axis of its correlations.
#ifndef PYSTANPF_RESAMPLE_ORDERED_HPP
#define PYSTANPF_RESAMPLE_ORDERED_HPP

#include <vector>

#include "../simd/elementary.hpp"
#include "sort.hpp"
#include "spread.hpp"
#include "systematic.hpp"

namespace pystanpf {

class Ordered : public Selection {
 public:
  explicit Ordered(const Shape& shape)
      : Selection(shape),
        sorter_(shape),
        comb_(shape.count),
        order_(shape.lanes),
        sorted_weight_(shape.lanes),
        key_(shape.size > 1 ? shape.lanes : 0),
        mean_(shape.size),
        unit_(shape.size),
        axis_(shape.size) {}

 private:
  void choose(const Weighted& in, std::int32_t* ancestor) override {
    const Index live =
        sorter_.sort(shape_.size == 1 ? in.state : project(in), in.weight, &order_[0]);
    for (Index k = 0; k < live; k += kLanes)
      store(&sorted_weight_[k], gather(in.weight, &order_[k]));
    std::fill(&sorted_weight_[0] + live, &sorted_weight_[0] + shape_.count, 0.0);
    comb_.pick(sorted_weight_.data(), in.scale, in.random.uniform(Random::kResampling), ancestor);
    const std::int32_t* const order = order_.data();
    const auto unsorted = [&](Index i) { return std::pair(i, order[ancestor[i]]); };
    each_in_batches(shape_.count, unsorted, ancestor);
  }

  // A fixed number of power iterations from a fixed start, so the axis varies continuously.
  const double* project(const Weighted& in) {
    weighted_mean(shape_, in, mean_.data());
    for (Index d = 0; d < shape_.size; ++d) {
      const double variance = weighted_covariance(shape_, in, mean_.data(), d, d);
      unit_[d] = variance > 1e-200 ? 1 / std::sqrt(variance) : 0;
      axis_[d] = 1 / std::sqrt(d + 1.0);
    }
    for (int round = 0; round < 3; ++round) {
      score_particles(in);
      for (Index d = 0; d < shape_.size; ++d) {
        Pack total = 0.0;
        for (Index i = 0; i < shape_.lanes; i += kLanes) {
          total += load(in.weight + i) * load(&key_[i]) * standardised(in, d, i);
        }
        axis_[d] = sum_lanes(total) * in.scale;
      }
    }
    score_particles(in);
    return key_.data();
  }

  Pack standardised(const Weighted& in, Index d, Index i) const {
    return (load(in.state + d * shape_.lanes + i) - mean_[d]) * unit_[d];
  }

  void score_particles(const Weighted& in) {
    for (Index i = 0; i < shape_.lanes; i += kLanes) {
      Pack key = 0.0;
      for (Index d = 0; d < shape_.size; ++d) key += axis_[d] * standardised(in, d, i);
      store(&key_[i], select(is_finite(key), key, Pack(0.0)));
    }
  }

  Sorter sorter_;
  Comb comb_;
  std::vector<std::int32_t> order_;
  Array sorted_weight_, key_;
  std::vector<double> mean_, unit_, axis_;
};

}  // namespace pystanpf

#endif
