// The part shared by schemes that copy ancestors: x'_i = x[a_i].
#ifndef PYSTANPF_RESAMPLE_SELECTION_HPP
#define PYSTANPF_RESAMPLE_SELECTION_HPP

#include <algorithm>
#include <cstdint>

#include "resampler.hpp"

namespace pystanpf {

// The last particle with any weight. Rounding must never select one beyond it.
inline Index last_weighted(const double* weight, Index count) {
  Index last = count - 1;
  while (last > 0 && weight[last] == 0) --last;
  return last;
}

class Selection : public Accumulating {
 public:
  using Accumulating::Accumulating;

  Index memo_size() const override { return shape_.lanes / 2; }

  void forward(const Weighted& in, double* state, double*) override {
    std::int32_t* const a = ancestors(in);
    choose(in, a);
    std::fill(a + shape_.count, a + shape_.lanes, a[0]);
    replay(in, state);
  }

  void replay(const Weighted& in, double* state) override {
    const std::int32_t* const a = ancestors(in);
    for (Index d = 0; d < shape_.size; ++d) {
      const double* from = in.state + d * shape_.lanes;
      double* to = state + d * shape_.lanes;
      for (Index i = 0; i < shape_.lanes; i += kLanes) store(to + i, gather(from, a + i));
    }
  }

  // Each ancestor collects the adjoints of its copies. It was chosen with probability W.
  void add_adjoints(const Weighted& in, const ResampleAdjoints& adj) override {
    Index d = 0;
    if (adj.choice) {  // One loop serves the choices and the first component.
      const std::int32_t* const a = ancestors(in);
      const double *const state = adj.state, *const choice = adj.choice;
      double *const old_state = adj.old_state, *const old_log_weight = adj.old_log_weight;
#pragma GCC unroll 4
      for (Index i = 0; i < shape_.count; ++i) {
        old_state[a[i]] += state[i];
        old_log_weight[a[i]] += choice[i];
      }
      d = 1;
    }
    for (; d < shape_.size; ++d) {
      collect(in, adj.state + d * shape_.lanes, adj.old_state + d * shape_.lanes);
    }
  }

  static std::int32_t* ancestors(const Weighted& in) {
    return reinterpret_cast<std::int32_t*>(in.memo);
  }

 protected:
  // Sets ancestor[i] for each particle.
  virtual void choose(const Weighted& in, std::int32_t* ancestor) = 0;

  void collect(const Weighted& in, const double* copies, double* originals) const {
    const std::int32_t* const a = ancestors(in);
#pragma GCC unroll 4
    for (Index i = 0; i < shape_.count; ++i) originals[a[i]] += copies[i];
  }
};

}  // namespace pystanpf

#endif
