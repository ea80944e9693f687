// Multinomial resampling: a_i is the number of cumulative weights below an independent uniform.
#ifndef PYSTANPF_RESAMPLE_MULTINOMIAL_HPP
#define PYSTANPF_RESAMPLE_MULTINOMIAL_HPP

#include <vector>

#include "selection.hpp"

namespace pystanpf {

class Multinomial : public Selection {
 public:
  explicit Multinomial(const Shape& shape)
      : Selection(shape), u_(shape.lanes), reached_(shape.count + 2), guide_(shape.count + 2) {}

 protected:
  // Cumulative weights are stretched to end at N. guide[k] counts those below k, so each search
  // starts about one place from its end.
  void choose(const Weighted& in, std::int32_t* ancestor) override {
    const Index count = shape_.count, last = last_weighted(in.weight, count);
    const double stretch = count * in.scale;
    std::fill(guide_.begin(), guide_.end(), 0);
    double total = 0;
    for (Index j = 0; j < last; ++j) {
      reached_[j] = stretch * (total += in.weight[j]);
      guide_[Index(reached_[j]) + 1] = j + 1;
    }
    reached_[last] = kInfinity;
    std::int32_t below = 0;
    for (std::int32_t& start : guide_) start = below = std::max(below, start);

    in.random.uniforms(Random::kResampling, shape_.lanes, u_.data());
    for (Index i = 0; i < count; ++i) {
      const double target = u_[i] * count;
      Index j = guide_[Index(target)];
      j += reached_[j] < target;  // Two steps without a branch settle nearly every search.
      j += reached_[j] < target;
      while (reached_[j] < target) ++j;
      ancestor[i] = j;
    }
  }

 private:
  Array u_;
  std::vector<double> reached_;
  std::vector<std::int32_t> guide_;
};

}  // namespace pystanpf

#endif
