// Soft resampling (Karkus, Hsu and Lee 2018): ancestors come from q = alpha W + (1 - alpha) / N,
// and their copies keep the weight W / (N q), through which a gradient can flow.
//
// The new weights' sum enters the likelihood with the next step's, so the estimate is unbiased.
#ifndef PYSTANPF_RESAMPLE_SOFT_HPP
#define PYSTANPF_RESAMPLE_SOFT_HPP

#include "../simd/elementary.hpp"
#include "multinomial.hpp"

namespace pystanpf {

class Soft : public Multinomial {
 public:
  Soft(const Shape& shape, double alpha)
      : Multinomial(shape), alpha_(alpha), mixed_(shape.lanes), row_(shape.lanes) {}

  void forward(const Weighted& in, double* state, double* log_weight) override {
    mix(in);
    Multinomial::forward({in.state, mixed_.data(), 1, in.random, in.memo}, state, log_weight);
    const std::int32_t* const a = ancestors(in);
    for (Index i = 0; i < shape_.lanes; ++i) row_[i] = in.weight[a[i]] * in.scale / mixed_[a[i]];
    for (Index i = 0; i < shape_.lanes; i += kLanes) {
      store(log_weight + i, load(log_weight + i) + log(load(&row_[i])));
    }
  }

  // d log q = (alpha W / q) d log W, and the new log-weight is log W - log q.
  void add_adjoints(const Weighted& in, const ResampleAdjoints& adj) override {
    Multinomial::add_adjoints(in, {adj.state, nullptr, nullptr, adj.old_state, nullptr});
    mix(in);
    const std::int32_t* const a = ancestors(in);
    for (Index i = 0; i < shape_.count; ++i) {
      const double share = alpha_ * in.weight[a[i]] * in.scale / mixed_[a[i]];
      row_[i] = (1 - share) * adj.log_weight[i] + (adj.choice ? share * adj.choice[i] : 0);
    }
    collect(in, row_.data(), adj.old_log_weight);
  }

 private:
  void mix(const Weighted& in) {
    for (Index j = 0; j < shape_.count; ++j) {
      mixed_[j] = alpha_ * in.weight[j] * in.scale + (1 - alpha_) / shape_.count;
    }
  }

  double alpha_;
  Array mixed_, row_;
};

}  // namespace pystanpf

#endif
