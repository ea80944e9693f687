// Systematic resampling: particle i takes the ancestor at cumulative weight (i + u) / N.
#ifndef PYSTANPF_RESAMPLE_SYSTEMATIC_HPP
#define PYSTANPF_RESAMPLE_SYSTEMATIC_HPP

#include <cstring>
#include <vector>

#include "selection.hpp"

namespace pystanpf {

// Finds the ancestors without a search or a branch: each marks where its copies would start,
// later marks overwrite those of the childless, and a running maximum fills the gaps.
//
// The running sum is in fixed point, where an addition takes one cycle.
class Comb {
 public:
  explicit Comb(Index count) : count_(count), shares_(count), marks_(count + 2) {
    while (count >> (52 - fraction_bits_)) --fraction_bits_;
  }

  // `weight` is a row, which `scale` normalises, and 0 < u < 1.
  void pick(const double* weight, double scale, double u, std::int32_t* ancestor) {
    const Index count = count_, last = last_weighted(weight, count);
    const int bits = fraction_bits_;
    const std::uint64_t one = std::uint64_t{1} << bits;
    // Adding 2^52 leaves the nearest whole number in the mantissa.
    constexpr std::uint64_t kBias = 0x433ULL << 52;
    double* const shares = shares_.data();
    const double stretch = count * scale * one;
    for (Index j = 0; j < last; j += kLanes) store(shares + j, load(weight + j) * stretch + 0x1p52);

    std::int32_t* const marks = marks_.data();
    std::fill_n(marks, count, 0);
    std::uint64_t reached = one - 1 - std::uint64_t(u * one);
    const auto mark = [&](Index j) {
      std::uint64_t share;
      std::memcpy(&share, shares + j, sizeof share);
      reached += share ^ kBias;
      return std::pair(reached >> bits, std::int32_t(j + 1));
    };
    each_in_batches(last, mark, marks);
    std::int32_t current = 0;
#pragma GCC unroll 4
    for (Index i = 0; i < count; ++i) ancestor[i] = current = std::max(current, marks[i]);
  }

 private:
  Index count_;
  int fraction_bits_ = 51;
  Array shares_;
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
