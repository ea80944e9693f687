// Continuous resampling of a scalar state (Malik and Pitt 2011).
//
// Half of each sorted particle's weight is spread evenly over the gap on either side of it, and
// the new particles are that distribution's quantiles at (i + u) / N. They move continuously with
// the old particles and with their weights.
#ifndef PYSTANPF_RESAMPLE_CONTINUOUS_HPP
#define PYSTANPF_RESAMPLE_CONTINUOUS_HPP

#include <stdexcept>
#include <vector>

#include "../text.hpp"
#include "sort.hpp"

namespace pystanpf {

class Continuous : public Remembering {
 public:
  explicit Continuous(const Shape& shape)
      : Remembering(shape), sorter_(shape), knot_(shape.count), knot_adj_(shape.count) {
    if (shape.size != 1) {
      throw std::invalid_argument(
          text("resampling=\"continuous\" needs a scalar state, but this one has ", shape.size,
               " components. Use resampling=\"ordered\"."));
    }
  }

  // After the cloud: the number of particles with weight, then their order.
  Index memo_size() const override { return shape_.lanes + 1 + shape_.lanes / 2; }

  void draw(const Weighted& in, double* state) override {
    in.memo[shape_.lanes] = sorter_.sort(in.state, in.weight, order(in));
    const double* x = in.state;
    each_quantile(in, [&](Index i, Index, Index left, Index right, double along, double) {
      state[i] = x[left] + along * (x[right] - x[left]);
    });
  }

  void add_adjoints(const Weighted& in, const ResampleAdjoints& adj) override {
    std::fill(knot_adj_.begin(), knot_adj_.end(), 0.0);
    each_quantile(in, [&](Index i, Index k, Index left, Index right, double along, double gap) {
      adj.old_state[left] += (1 - along) * adj.state[i];
      adj.old_state[right] += along * adj.state[i];
      if (left == right) return;
      const double pull = adj.state[i] * (in.state[right] - in.state[left]) / gap;
      knot_adj_[k - 1] -= (1 - along) * pull;
      knot_adj_[k] -= along * pull;
    });
    double later = 0;
    for (Index k = Index(in.memo[shape_.lanes]) - 1; k >= 0; --k) {
      const Index j = order(in)[k];
      adj.old_log_weight[j] = in.weight[j] * in.scale * (later + 0.5 * knot_adj_[k]);
      later += knot_adj_[k];
    }
  }

 private:
  std::int32_t* order(const Weighted& in) const {
    return reinterpret_cast<std::int32_t*>(in.memo + shape_.lanes + 1);
  }

  // The distribution function reaches knot[k] at the k-th particle. Quantile i lies `along` the
  // way from knot k - 1 to knot k, `gap` apart; beyond either end it sits on the end particle.
  template <class Visit>
  void each_quantile(const Weighted& in, Visit visit) {
    const Index live = in.memo[shape_.lanes];
    const std::int32_t* const sorted = order(in);
    double before = 0;
    for (Index k = 0; k < live; ++k) {
      knot_[k] = (before + 0.5 * in.weight[sorted[k]]) * in.scale;
      before += in.weight[sorted[k]];
    }
    const double u = in.random.uniform(Random::kResampling), spacing = 1.0 / shape_.count;
    for (Index i = 0, k = 0; i < shape_.count; ++i) {
      const double target = (i + u) * spacing;
      while (k < live && knot_[k] < target) ++k;
      if (k == 0 || k == live) {
        const Index end = sorted[k == 0 ? 0 : live - 1];
        visit(i, k, end, end, 0, 0);
      } else {
        const double gap = knot_[k] - knot_[k - 1];
        visit(i, k, sorted[k - 1], sorted[k], (target - knot_[k - 1]) / gap, gap);
      }
    }
  }

  Sorter sorter_;
  std::vector<double> knot_, knot_adj_;
};

}  // namespace pystanpf

#endif
