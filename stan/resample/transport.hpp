// Entropic optimal transport from the weighted particles to the same ones with equal weights
// (Corenflos, Thornton, Deligiannidis and Doucet 2021), by Sinkhorn's iteration on logarithms.
//
// The cost is the squared distance, in weighted standard deviations, over 2 epsilon. With
// K_ij = -cost, each round sets f_i = -lse_j(K_ij + g_j) and g_j = log W_j - lse_i(K_ij + f_i), and
// x'_i blends the old particles with shares softmax_j(K_ij + g_j). The number of rounds is fixed,
// so the result is smooth, and the reverse pass retraces them all.
#ifndef PYSTANPF_RESAMPLE_TRANSPORT_HPP
#define PYSTANPF_RESAMPLE_TRANSPORT_HPP

#include <vector>

#include "softmax.hpp"
#include "spread.hpp"

namespace pystanpf {

class Transport : public Remembering {
 public:
  Transport(const Shape& shape, double epsilon, int rounds)
      : Remembering(shape),
        epsilon_(epsilon),
        rounds_(rounds),
        mean_(shape.size),
        unit_(shape.size),
        point_(shape.cloud()),
        point_adj_(shape.cloud()),
        log_weight_(shape.lanes),
        share_(shape.lanes),
        logit_adj_(shape.lanes),
        later_adj_(shape.lanes),
        earlier_adj_(shape.lanes),
        potentials_((2 * rounds + 1) * shape.lanes) {}

  // Weightless particles take no part; their places go to copies of the others.
  void draw(const Weighted& in, double* state) override {
    solve(in);
    for (Index i = 0; i < shape_.count; ++i) {
      shares(home(in, i), 2 * rounds_);
      blend(shape_, in, share_.data(), i, state);
    }
  }

  void add_adjoints(const Weighted& in, const ResampleAdjoints& adj) override {
    const Index lanes = shape_.lanes;
    solve(in);
    fill(point_adj_.data(), shape_.cloud(), 0);
    fill(earlier_adj_.data(), lanes, 0);
    for (Index i = 0; i < shape_.count; ++i) {
      shares(home(in, i), 2 * rounds_);
      blend_reverse(shape_, in, share_.data(), i, adj, logit_adj_.data());
      logits_reverse(home(in, i));
    }
    for (int half = 2 * rounds_; half > 0; --half) {
      std::swap(later_adj_, earlier_adj_);
      fill(earlier_adj_.data(), lanes, 0);
      if (half % 2 == 0) add_scaled(1, later_adj_.data(), lanes, adj.old_log_weight);
      for (Index i : live_) {
        shares(i, half - 1);
        fill(logit_adj_.data(), lanes, 0);
        add_scaled(-later_adj_[i], share_.data(), lanes, logit_adj_.data());
        logits_reverse(i);
      }
    }
    add_scaled(1, earlier_adj_.data(), lanes, adj.old_log_weight);
    standardise_reverse(in, adj);
  }

 private:
  Index home(const Weighted& in, Index i) const {
    return in.weight[i] > 0 ? i : live_[i % live_.size()];
  }
  // g at even half-rounds, f at odd ones.
  double* potential(int half) const { return potentials_.data() + half * shape_.lanes; }

  void solve(const Weighted& in) {
    standardise(in);
    take_logs(in, shape_.lanes, log_weight_.data());
    copy(log_weight_.data(), shape_.lanes, potential(0));
    for (int half = 1; half <= 2 * rounds_; ++half) {
      fill(potential(half), shape_.lanes, -kInfinity);
      for (Index i : live_)
        potential(half)[i] = (half % 2 ? 0 : log_weight_[i]) - shares(i, half - 1);
    }
  }

  // Sets share to softmax_j(K_ij + potential_j), and returns the log-sum-exp.
  double shares(Index i, int half) {
    for (Index j = 0; j < shape_.lanes; j += kLanes) {
      Pack logit = load(potential(half) + j);
      for (Index d = 0; d < shape_.size; ++d) {
        const Pack gap = load(&point_[d * shape_.lanes + j]) - point_[d * shape_.lanes + i];
        logit -= 0.5 * gap * gap;
      }
      store(&share_[j], logit);
    }
    return softmax(share_.data(), shape_.lanes);
  }

  void logits_reverse(Index i) {
    add_scaled(1, logit_adj_.data(), shape_.lanes, earlier_adj_.data());
    for (Index d = 0; d < shape_.size; ++d) {
      const double* p = &point_[d * shape_.lanes];
      double* p_adj = &point_adj_[d * shape_.lanes];
      Pack total = 0.0;
      for (Index j = 0; j < shape_.lanes; j += kLanes) {
        const Pack pull = load(&logit_adj_[j]) * (load(p + j) - p[i]);
        store(p_adj + j, load(p_adj + j) - pull);
        total += pull;
      }
      p_adj[i] += sum_lanes(total);
    }
  }

  // point = (x - mean) / sqrt(epsilon * variance)
  void standardise(const Weighted& in) {
    live_.clear();
    for (Index i = 0; i < shape_.count; ++i) {
      if (in.weight[i] > 0) live_.push_back(i);
    }
    weighted_mean(shape_, in, mean_.data());
    fill(point_.data(), shape_.cloud(), 0);
    for (Index d = 0; d < shape_.size; ++d) {
      const double variance = weighted_covariance(shape_, in, mean_.data(), d, d);
      const Index row = d * shape_.lanes;
      unit_[d] = variance > 1e-100 ? 1 / std::sqrt(epsilon_ * variance) : 0;
      for (Index i : live_) point_[row + i] = (in.state[row + i] - mean_[d]) * unit_[d];
    }
  }

  // The cost ignores a common shift, so the mean has no adjoint.
  void standardise_reverse(const Weighted& in, const ResampleAdjoints& adj) const {
    for (Index d = 0; d < shape_.size; ++d) {
      const Index row = d * shape_.lanes;
      const double stretch_adj = epsilon_ * dot(&point_[row], &point_adj_[row], shape_.lanes);
      for (Index i : live_) {
        const double pull = stretch_adj * in.weight[i] * in.scale * point_[row + i];
        adj.old_state[row + i] += (point_adj_[row + i] - pull) * unit_[d];
        adj.old_log_weight[i] -= 0.5 * pull * point_[row + i];
      }
    }
  }

  double epsilon_;
  int rounds_;
  std::vector<Index> live_;
  std::vector<double> mean_, unit_;
  Array point_, point_adj_, log_weight_, share_, logit_adj_, later_adj_, earlier_adj_, potentials_;
};

}  // namespace pystanpf

#endif
