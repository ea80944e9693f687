// Counter-based random numbers: each is a hash of (key, step, slot, particle) and of nothing else.
#ifndef PYSTANPF_DRAW_RANDOM_HPP
#define PYSTANPF_DRAW_RANDOM_HPP

#include <cstdint>

#include "../simd/array.hpp"

namespace pystanpf {

constexpr std::uint64_t kGolden = 0x9e3779b97f4a7c15ULL;

// The output function of SplitMix64 (Steele, Lea and Flood 2014; constants by Stafford).
template <class Word>
PYSTANPF_INLINE Word scramble(Word z) {
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
  z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
  return z ^ (z >> 31);
}

inline std::uint64_t combine(std::uint64_t key, std::uint64_t part) {
  return scramble(scramble(key + kGolden) ^ part);
}

// Sets row[i] to the uniform made from shape(start + i * stride). It is never 0 or 1.
template <class Shape>
void fill_uniforms(std::uint64_t start, std::uint64_t stride, Index lanes, double* row,
                   Shape shape) {
  native::Bits counter{};
  for (int lane = 0; lane < native::kWidth; ++lane) counter[lane] = start + lane * stride;
  const auto next = [&] {
    const native::Bits mantissa = shape(counter) >> 12;
    counter += native::kWidth * stride;
    return native::Real(mantissa | 0x3ffULL << 52) - (1 - 0x1p-53);
  };
  for (Index i = 0; i < lanes; i += kLanes) {
    const native::Real low = next();
    store(row + i, {low, next()});
  }
}

// The random numbers of one step. The model's draws take slots from 0 up; others are negative.
class Random {
 public:
  static constexpr int kResampling = -1;
  static constexpr int kSmoothing = -2;
  static constexpr int kSimulating = -3;
  static constexpr int kDefending = -4;
  static constexpr int kAccepting = -5;
  static constexpr int kTrying = -6;

  Random(std::uint64_t key, Index step) : key_(key), step_(step) {}

  Random child(Index number) const { return {combine(key_, step_), number}; }
  std::uint64_t word(Index slot) const { return combine(combine(key_, step_), slot); }
  double uniform(Index slot) const { return ((word(slot) >> 12) + 0.5) * 0x1p-52; }

  // Independent uniforms, one for each particle.
  void uniforms(Index slot, Index lanes, double* row) const {
    fill_uniforms(word(slot), kGolden, lanes, row, [](native::Bits z) { return scramble(z); });
  }

 private:
  std::uint64_t key_;
  Index step_;
};

}  // namespace pystanpf

#endif
