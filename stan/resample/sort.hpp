// Sorts the particles that have weight by a finite key, ties by index.
//
// A radix sort on the key, quantised between its extremes, does nearly all the work in linear
// time. Runs that share a quantum are then sorted exactly, so the worst case is N log N.
#ifndef PYSTANPF_RESAMPLE_SORT_HPP
#define PYSTANPF_RESAMPLE_SORT_HPP

#include <algorithm>
#include <cstdint>
#include <vector>

#include "resampler.hpp"

namespace pystanpf {

class Sorter {
 public:
  explicit Sorter(const Shape& shape) : shape_(shape), items_(shape.lanes), spare_(shape.lanes) {
    int bits = 6;  // Beyond log2 N, which makes shared quanta rare.
    while ((shape.count - 1) >> (bits - 6)) ++bits;
    passes_ = bits <= 22 ? 2 : 3;
    digit_bits_ = (bits + passes_ - 1) / passes_;
    starts_.resize(passes_ << digit_bits_);
  }

  // Writes the sorted indices and returns how many there are.
  Index sort(const double* key, const double* weight, std::int32_t* order) {
    const Index live = quantise(key, weight);
    passes_ == 2 ? radix_sort<2>(live) : radix_sort<3>(live);
    const std::uint64_t* const items = items_.data();
    for (Index i = 0; i < live; ++i) order[i] = std::int32_t(items[i]);
    const auto before = [key](std::int32_t a, std::int32_t b) {
      return key[a] < key[b] || (key[a] == key[b] && a < b);
    };
    for (Index i = 1; i < live; ++i) {
      if (!(key[order[i]] < key[order[i - 1]])) continue;
      Index first = i - 1, end = i + 1;
      while (first > 0 && items[first - 1] >> 32 == items[i] >> 32) --first;
      while (end < live && items[end] >> 32 == items[i] >> 32) ++end;
      std::sort(order + first, order + end, before);
      i = end - 1;
    }
    return live;
  }

 private:
  // An item holds a particle's quantum above its index.
  Index quantise(const double* key, const double* weight) {
    Pack low = kInfinity, high = -kInfinity, weightless = 0.0;
    for (Index i = 0; i < shape_.lanes; i += kLanes) {
      const Mask live = load(weight + i) > 0.0;
      low = select(live, smaller(load(key + i), low), low);
      high = select(live, larger(load(key + i), high), high);
      weightless = select(live, weightless, weightless + 1.0);
    }
    const double least = -max_lane(-low), top = (Index{1} << passes_ * digit_bits_) - 1;
    const double stretch = top / (max_lane(high) - least);
    std::uint64_t* const items = items_.data();
    for (Index i = 0; i < shape_.count; ++i) {
      const double quantum = (key[i] - least) * stretch, positive = quantum > 0 ? quantum : 0;
      items[i] = std::uint64_t(std::int32_t(positive < top ? positive : top)) << 32 | i;
    }
    const Index live = shape_.lanes - Index(sum_lanes(weightless));
    if (live < shape_.count) {
      for (Index i = 0, kept = 0; i < shape_.count; kept += weight[i++] > 0) items[kept] = items[i];
    }
    return live;
  }

  template <int Passes>
  void radix_sort(Index live) {
    const int bits = digit_bits_, digits = 1 << bits;
    const auto digit = [=](std::uint64_t item, int p) {
      return item >> (32 + p * bits) & (digits - 1);
    };
    std::int32_t* const starts = starts_.data();
    std::fill(starts_.begin(), starts_.end(), 0);
    for (Index i = 0; i < live; ++i) {
      for (int p = 0; p < Passes; ++p) ++starts[p * digits + digit(items_[i], p)];
    }
    std::int32_t below[Passes] = {};
    for (int k = 0; k < digits; ++k) {
      for (int p = 0; p < Passes; ++p) {
        const std::int32_t here = starts[p * digits + k];
        starts[p * digits + k] = below[p];
        below[p] += here;
      }
    }
    for (int p = 0; p < Passes; ++p) {
      const std::uint64_t* const from = items_.data();
      std::uint64_t* const to = spare_.data();
      for (Index i = 0; i < live; ++i) to[starts[p * digits + digit(from[i], p)]++] = from[i];
      items_.swap(spare_);
    }
  }

  Shape shape_;
  int passes_, digit_bits_;
  std::vector<std::uint64_t> items_, spare_;
  std::vector<std::int32_t> starts_;
};

}  // namespace pystanpf

#endif
