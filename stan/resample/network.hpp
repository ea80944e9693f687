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
  return Keys{(Lane < (Lane ^ Flip))...} != 0 ? lesser(v, other) : greater(v, other);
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

// `count` is a power of two.
inline void sort(Keys* keys, Index count) {
  const auto reversed = [](Keys v) { return partners<kLanes - 1>(v, kEachLane); };
  for (Index i = 0; i < count; ++i) keys[i] = sort_runs<kLanes>(keys[i]);
  for (Index half = 1; half < count; half *= 2) {
    for (Index pair = 0; pair < count / 2; ++pair) {
      const Index i = pair + (pair & -half), j = i ^ (2 * half - 1);
      const Keys a = keys[i], b = reversed(keys[j]);
      keys[i] = lesser(a, b), keys[j] = reversed(greater(a, b));
    }
    for (Index gap = half / 2; gap > 0; gap /= 2) {
      for (Index pair = 0; pair < count / 2; ++pair) {
        const Index i = pair + (pair & -gap);
        const Keys a = keys[i], b = keys[i + gap];
        keys[i] = lesser(a, b), keys[i + gap] = greater(a, b);
      }
    }
    for (Index i = 0; i < count; ++i) keys[i] = finish<kLanes>(keys[i]);
  }
}

}  // namespace pystanpf::network

#endif
