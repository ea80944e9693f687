// Prints the nanoseconds that one multiply-add of a double takes with nothing in its way.
#include <algorithm>
#include <chrono>
#include <cstdio>

#include "simd/pack.hpp"

using pystanpf::Pack;

int main(int count, char**) {
  constexpr int kChains = 6, kRounds = 100000;
  double least = pystanpf::kInfinity, total = 0;
  for (int trial = 0; trial < 2000; ++trial) {
    const Pack factor = 0.5 * count;
    Pack x[kChains];
    for (int k = 0; k < kChains; ++k) x[k] = pystanpf::lane_numbers() + double(k + trial);
    const auto began = std::chrono::steady_clock::now();
    for (int round = 0; round < kRounds; ++round) {
      for (Pack& value : x) value = value * factor + 1.0;
    }
    for (const Pack& value : x) total += sum_lanes(value);
    asm volatile("" : "+m"(total));
    const std::chrono::duration<double, std::nano> taken = std::chrono::steady_clock::now() - began;
    least = std::min(least, taken.count());
  }
  std::printf("%g\n", least / (kChains * kRounds * pystanpf::kLanes));
}
