// Sorts the particles that have weight by a finite key, ties by index.
//
// Nearly all the work is on whole numbers: the key, quantised between its extremes, above the
// particle's index. A sorting network takes few of those, and a radix sort many. Runs that share a
// quantum are then sorted exactly, so the worst case is N log N.
#ifndef PYSTANPF_RESAMPLE_SORT_HPP
#define PYSTANPF_RESAMPLE_SORT_HPP

#include <algorithm>
#include <cstdint>
#include <vector>

#include "network.hpp"
#include "resampler.hpp"

namespace pystanpf {

class Sorter {
 public:
  explicit Sorter(const Shape& shape) : shape_(shape), quanta_(shape.lanes) {
    while ((shape.lanes - 1) >> index_bits_) ++index_bits_;
    if (few()) {
      quantum_bits_ = 31 - index_bits_;
      keys_.reserve(Index{1} << index_bits_);
    } else {
      const int bits = index_bits_ + 6;  // Which makes shared quanta rare.
      passes_ = bits <= 22 ? 2 : 3;
      quantum_bits_ = (bits + passes_ - 1) / passes_ * passes_;
      starts_.resize(passes_ << quantum_bits_ / passes_);
      items_.resize(shape.count), spare_.resize(shape.count);
    }
  }

  // Writes the sorted indices and returns how many there are.
  Index sort(const double* key, const double* weight, std::int32_t* order) {
    const Index live = quantise(key, weight);
    if (few()) {
      settle(network_sort(), live, key, order);
    } else {
      settle(passes_ == 2 ? radix_sort<2>() : radix_sort<3>(), live, key, order);
    }
    return live;
  }

 private:
  bool few() const { return shape_.lanes <= kLanes * network::kMostVectors; }

  // The weightless get the last quantum, alone. Returns how many have weight.
  Index quantise(const double* key, const double* weight) {
    const Index lanes = shape_.lanes;
    Pack low = kInfinity, high = -kInfinity;
    Index count = 0;
    for (Index i = 0; i < lanes; i += kLanes) {
      const Mask live = load(weight + i) > 0.0;
      const Pack x = select(live, load(key + i), Pack(kNaN));  // Which these two pass over.
      low = smaller(x, low), high = larger(x, high);
      count += __builtin_popcountll(bits(live));
    }
    const double least = -max_lane(-low), top = (Index{1} << quantum_bits_) - 2;
    const double stretch = top / (max_lane(high) - least);
    double* const quanta = quanta_.data();
    for (Index i = 0; i < lanes; i += kLanes) {
      const Pack quantum = smaller(larger((load(key + i) - least) * stretch, 0.0), top);
      store(quanta + i, select(load(weight + i) > 0.0, quantum, Pack(top + 1)));
    }
    return count;
  }

  const std::int32_t* network_sort() {
    const int lanes = shape_.lanes, bits = index_bits_;
    const double* const quanta = quanta_.data();
    auto* const keys = reinterpret_cast<std::int32_t*>(keys_.data());
    for (int i = 0; i < lanes; ++i) keys[i] = std::int32_t(quanta[i]) << bits | i;
    std::fill(keys + lanes, keys + (1 << bits), INT32_MAX);
    network::sort(reinterpret_cast<network::Keys*>(keys), (1 << bits) / kLanes);
    return keys;
  }

  template <int Passes>
  const std::uint64_t* radix_sort() {
    const Index count = shape_.count;
    const int shift = index_bits_, bits = quantum_bits_ / Passes, digits = 1 << bits;
    const auto digit = [=](std::uint64_t item, int p) {
      return item >> (shift + p * bits) & (digits - 1);
    };
    std::uint64_t *from = items_.data(), *to = spare_.data();
    const double* const quanta = quanta_.data();
    for (Index i = 0; i < count; ++i) from[i] = std::uint64_t(std::int32_t(quanta[i])) << shift | i;
    std::int32_t* const starts = starts_.data();
    std::fill(starts_.begin(), starts_.end(), 0);
    for (Index i = 0; i < count; ++i) {
      for (int p = 0; p < Passes; ++p) ++starts[p * digits + digit(from[i], p)];
    }
    std::int32_t below[Passes] = {};
    for (int k = 0; k < digits; ++k) {
      for (int p = 0; p < Passes; ++p) {
        const std::int32_t here = starts[p * digits + k];
        starts[p * digits + k] = below[p];
        below[p] += here;
      }
    }
    for (int p = 0; p < Passes; ++p, std::swap(from, to)) {
      for (Index i = 0; i < count; ++i) to[starts[p * digits + digit(from[i], p)]++] = from[i];
    }
    return from;
  }

  template <class Item>
  void settle(const Item* items, Index live, const double* key, std::int32_t* order) const {
    const int shift = index_bits_;
    const auto tied = [=](Index i) { return (items[i] ^ items[i - 1]) >> shift == 0; };
    for (Index i = 0; i < live; ++i) order[i] = items[i] & ((1 << shift) - 1);
    int ties = 0;
    for (Index i = 1; i < live; ++i) ties += tied(i);
    if (ties == 0) return;
    const auto before = [key](std::int32_t a, std::int32_t b) {
      return key[a] < key[b] || (key[a] == key[b] && a < b);
    };
    for (Index i = 1; i < live; ++i) {
      if (!(key[order[i]] < key[order[i - 1]])) continue;
      Index first = i - 1, end = i + 1;
      while (first > 0 && tied(first)) --first;
      while (end < live && tied(end)) ++end;
      std::sort(order + first, order + end, before);
      i = end - 1;
    }
  }

  Shape shape_;
  int index_bits_ = 0, quantum_bits_, passes_ = 0;
  Array quanta_, keys_;
  std::vector<std::uint64_t> items_, spare_;
  std::vector<std::int32_t> starts_;
};

}  // namespace pystanpf

#endif
