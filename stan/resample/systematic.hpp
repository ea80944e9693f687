// Systematic resampling: particle i takes the ancestor at cumulative weight (i + u) / N.
#ifndef PYSTANPF_RESAMPLE_SYSTEMATIC_HPP
#define PYSTANPF_RESAMPLE_SYSTEMATIC_HPP

#include <vector>

#include "selection.hpp"

namespace pystanpf {

// Finds the ancestors without a search or a branch: each marks where its copies would start,
// later marks overwrite those of the childless, and a running maximum fills the gaps.
class Comb {
 public:
  explicit Comb(Index count) : count_(count), marks_(count + 2) {}

  // `scale` normalises the weights, and 0 < u < 1.
  void pick(const double* weight, double scale, double u, std::int32_t* ancestor) {
    std::int32_t* const marks = marks_.data();
    std::fill_n(marks, count_, 0);
    const Index last = last_weighted(weight, count_);
    const double stretch = count_ * scale, offset = 1 - u;
    double reached = 0;
#pragma GCC unroll 4
    for (Index j = 0; j < last; ++j) {
      reached += weight[j];
      marks[Index(reached * stretch + offset)] = j + 1;
    }
    std::int32_t current = 0;
#pragma GCC unroll 4
    for (Index i = 0; i < count_; ++i) ancestor[i] = current = std::max(current, marks[i]);
  }

 private:
  Index count_;
  std::vector<std::int32_t> marks_;
};

class Systematic : public Selection {
 public:
  explicit Systematic(const Shape& shape) : Selection(shape), comb_(shape.count) {}

 private:
  void choose(const Weighted& in, std::int32_t* ancestor) override {
    comb_.pick(in.weight, in.scale, in.random.uniform(Random::kResampling), ancestor);
  }

  Comb comb_;
};

}  // namespace pystanpf

#endif
