// From a row of uniforms to their normal quantiles.
#ifndef PYSTANPF_DRAW_NORMAL_HPP
#define PYSTANPF_DRAW_NORMAL_HPP

#include <algorithm>

#include "../simd/array.hpp"
#include "../simd/special.hpp"

namespace pystanpf {

// Nearly every Pack holds some of the 15% in the costly tails, so those are put together first.
inline void make_normal(double* row, Index lanes) {
  constexpr int kBlock = 512;
  alignas(Pack) double tails[kBlock + kLanes];
  int places[kBlock];
  for (double* const end = row + lanes; row < end;) {
    const int size = std::min<Index>(end - row, kBlock);
    int found = 0;
#pragma GCC unroll 4
    for (int i = 0; i < size; ++i) {
      places[found] = i;
      found += std::fabs(row[i] - 0.5) > kCentre;
    }
    for (int k = 0; k < found; ++k) tails[k] = row[places[k]];
    std::fill_n(tails + found, kLanes, 0.5);
    for (int i = 0; i < size; i += kLanes) {
      store(row + i, central_normal_quantile(load(row + i) - 0.5));
    }
    for (int k = 0; k < found; k += kLanes) store(tails + k, normal_quantile(load(tails + k)));
    for (int k = 0; k < found; ++k) row[places[k]] = tails[k];
    row += size;
  }
}

}  // namespace pystanpf

#endif
