// Batcher's bitonic sorting network on 32-bit keys: N log^2 N comparisons, a vector at a time and
// with no branch.
#ifndef PYSTANPF_RESAMPLE_NETWORK_HPP
#define PYSTANPF_RESAMPLE_NETWORK_HPP

#include <cstdint>
#include <utility>

#include "../simd/array.hpp"

namespace pystanpf::network {

using Keys = std::int32_t __attribute__((vector_size(4 * kLanes), may_alias));
constexpr std::make_integer_sequence<int, kLanes> kEachLane{};

PYSTANPF_INLINE Keys lesser(Keys a, Keys b) { return a < b ? a : b; }
PYSTANPF_INLINE Keys greater(Keys a, Keys b) { return a < b ? b : a; }

template <int Flip, int... Lane>
PYSTANPF_INLINE Keys partners(Keys v, std::integer_sequence<int, Lane...>) {
  return Keys{v[Lane ^ Flip]...};
}

// Orders each lane with the lane whose number differs in the bits of Flip.
template <int Flip, int... Lane>
PYSTANPF_INLINE Keys exchange(Keys v, std::integer_sequence<int, Lane...> lanes) {
  const Keys other = partners<Flip>(v, lanes);
  const Keys low = lesser(v, other), high = greater(v, other);
  return Keys{(Lane < (Lane ^ Flip) ? low : high)[Lane]...};
}

// Sorts runs of Run lanes that each rise and fall once.
template <int Run>
PYSTANPF_INLINE Keys finish(Keys v) {
  if constexpr (Run > 1) v = finish<Run / 2>(exchange<Run / 2>(v, kEachLane));
  return v;
}

template <int Run>
PYSTANPF_INLINE Keys sort_runs(Keys v) {
  if constexpr (Run > 1) v = finish<Run / 2>(exchange<Run - 1>(sort_runs<Run / 2>(v), kEachLane));
  return v;
}

// Sorts Count vectors that rise and fall once. Counts are known, so that the last rounds of each
// stay in registers.
template <int Count>
PYSTANPF_INLINE void merge(Keys* keys) {
  if constexpr (Count == 1) {
    keys[0] = finish<kLanes>(keys[0]);
  } else {
#pragma GCC unroll 16
    for (int i = 0; i < Count / 2; ++i) {
      const Keys a = keys[i], b = keys[i + Count / 2];
      keys[i] = lesser(a, b), keys[i + Count / 2] = greater(a, b);
    }
    merge<Count / 2>(keys), merge<Count / 2>(keys + Count / 2);
  }
}

constexpr int kInRegisters = 8;

template <int Count>
void sort(Keys* keys);

template <int Count>
PYSTANPF_INLINE void sort_halves_and_merge(Keys* keys) {
  if constexpr (Count == 1) {
    keys[0] = sort_runs<kLanes>(keys[0]);
  } else {
    Keys* const rest = keys + Count / 2;
    if constexpr (Count <= kInRegisters) {
      sort_halves_and_merge<Count / 2>(keys), sort_halves_and_merge<Count / 2>(rest);
    } else {
      sort<Count / 2>(keys), sort<Count / 2>(rest);
    }
    // The greater halves stay reversed within each vector, which the merge does not mind.
#pragma GCC unroll 16
    for (int i = 0; i < Count / 2; ++i) {
      const Keys a = keys[i], b = partners<kLanes - 1>(keys[Count - 1 - i], kEachLane);
      keys[i] = lesser(a, b), keys[Count - 1 - i] = greater(a, b);
    }
    merge<Count / 2>(keys), merge<Count / 2>(rest);
  }
}

template <int Count>
__attribute__((noinline)) void sort(Keys* keys) {
  sort_halves_and_merge<Count>(keys);
}

constexpr int kMostVectors = kLanes * kLanes < 64 ? kLanes * kLanes : 64;

// `count` is a power of two, up to kMostVectors.
template <int Count = kMostVectors>
void sort(Keys* keys, Index count) {
  if constexpr (Count > 1) {
    if (count < Count) return sort<Count / 2>(keys, count);
  }
  sort<Count>(keys);
}

}  // namespace pystanpf::network

#endif
