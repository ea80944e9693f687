// From a row of uniforms to their normal quantiles.
#ifndef PYSTANPF_DRAW_NORMAL_HPP
#define PYSTANPF_DRAW_NORMAL_HPP

#include <algorithm>
#include <utility>

#include "../simd/array.hpp"
#include "../simd/special.hpp"

namespace pystanpf {

// Nearly every Pack holds some of the 15% in the costly tails, so those are put together first.
inline void make_normal(double* row, Index lanes) {
  constexpr int kBlock = 512, kWord = 64;
  alignas(Pack) double tails[kBlock + kLanes];
  int places[kBlock];
  for (double* const end = row + lanes; row < end;) {
    const int size = std::min<Index>(end - row, kBlock);
    int found = 0;
    for (int first = 0; first < size; first += kWord) {
      std::uint64_t outer = 0;
      for (int i = 0; i < std::min(kWord, size - first); i += kLanes) {
        outer |= bits(fabs(load(row + first + i) - 0.5) > kCentre) << i;
      }
      for (; outer; outer &= outer - 1, ++found) {
        tails[found] = row[places[found] = first + __builtin_ctzll(outer)];
      }
    }
    std::fill_n(tails + found, kLanes, 0.01);
    for (int i = 0; i < size; i += kLanes) {
      store(row + i, central_normal_quantile(load(row + i) - 0.5));
    }
    for (int k = 0; k < found; k += kLanes) {
      store(tails + k, outer_normal_quantile(load(tails + k)));
    }
    each_in_batches(found, [&](Index k) { return std::pair(places[k], tails[k]); }, row);
    row += size;
  }
}

}  // namespace pystanpf

#endif
