// Gumbel-softmax resampling (Jang, Gu and Poole 2017): particle i blends the old ones with shares
// softmax_j((log W_j + G_ij) / temperature), for fixed Gumbel draws G. It tends to multinomial
// resampling as the temperature falls, and costs N^2.
#ifndef PYSTANPF_RESAMPLE_GUMBEL_HPP
#define PYSTANPF_RESAMPLE_GUMBEL_HPP

#include "softmax.hpp"

namespace pystanpf {

class Gumbel : public Remembering {
 public:
  Gumbel(const Shape& shape, double temperature)
      : Remembering(shape),
        sharpness_(1 / temperature),
        log_weight_(shape.lanes),
        share_(shape.lanes),
        logit_adj_(shape.lanes) {}

  void draw(const Weighted& in, double* state) override {
    take_logs(in, shape_.lanes, log_weight_.data());
    for (Index i = 0; i < shape_.count; ++i) blend(shape_, in, shares(in, i), i, state);
  }

  void add_adjoints(const Weighted& in, const ResampleAdjoints& adj) override {
    take_logs(in, shape_.lanes, log_weight_.data());
    for (Index i = 0; i < shape_.count; ++i) {
      blend_reverse(shape_, in, shares(in, i), i, adj, logit_adj_.data());
      add_scaled(sharpness_, logit_adj_.data(), shape_.lanes, adj.old_log_weight);
    }
  }

 private:
  const double* shares(const Weighted& in, Index i) {
    double* row = share_.data();
    in.random.child(Random::kResampling).uniforms(i, shape_.lanes, row);
    for (Index j = 0; j < shape_.lanes; j += kLanes) {
      store(row + j, (load(&log_weight_[j]) - log(-log(load(row + j)))) * sharpness_);
    }
    softmax(row, shape_.lanes);
    return row;
  }

  double sharpness_;
  Array log_weight_, share_, logit_adj_;
};

}  // namespace pystanpf

#endif
