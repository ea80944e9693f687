// The log gamma quantile for one shape that serves a whole run, interpolated to 1e-12.
//
// Each halving of the distance from 0 or 1 is cut into eight pieces, which the leading bits of that
// distance number. A piece gets its polynomial at its first use.
#ifndef PYSTANPF_DRAW_GAMMA_TABLE_HPP
#define PYSTANPF_DRAW_GAMMA_TABLE_HPP

#include <array>
#include <cstring>
#include <vector>

#include "../simd/special.hpp"
#include "quantiles.hpp"

namespace pystanpf {

class GammaTable {
 public:
  Pack log_quantile(Pack u, double shape) {
    const Pack distance = smaller(u, 1.0 - u);
    const Mask near = !(distance >= kNearest);
    alignas(Pack) double distances[kLanes], sides[kLanes], out[kLanes];
    store(distances, smaller(larger(distance, kNearest), 0.5 - 0x1p-54));
    store(sides, select(u > 0.5, Pack(kPieces), Pack(0.0)));
    if (pieces_.empty()) pieces_.assign(2 * kPieces, Piece{kNaN});
    for (int lane = 0; lane < kLanes; ++lane) {
      std::uint64_t bits;
      std::memcpy(&bits, &distances[lane], sizeof bits);
      const int number = int(bits >> kFraction) - kFirst + int(sides[lane]);
      Piece& c = pieces_[number];
      if (__builtin_expect(c[0] != c[0], false)) fit(number, shape);
      const double x = std::int64_t(bits << (64 - kFraction) ^ 1ULL << 63) * 0x1p-63, s = x * x;
      out[lane] = (c[0] + c[1] * x) + s * (c[2] + c[3] * x) +
                  s * s * ((c[4] + c[5] * x) + s * (c[6] + c[7] * x));
    }
    return any(near) ? select(near, log_gamma_quantile(u, shape), load(out)) : load(out);
  }

  // Of the density: log Gamma(shape).
  double log_normaliser(double shape) {
    return normaliser_ == normaliser_ ? normaliser_ : normaliser_ = log_gamma(shape);
  }

 private:
  static constexpr int kTerms = 8, kHalvings = 10, kPieces = 8 * kHalvings;
  static constexpr int kFraction = 49, kFirst = 8 * (1022 - kHalvings);
  static constexpr double kNearest = 0.5 / (1 << kHalvings);
  using Piece = std::array<double, kTerms>;  // Coefficients, with the piece scaled to [-1, 1].

  // Interpolates at Chebyshev's points, by divided differences.
  __attribute__((noinline)) void fit(int number, double shape) {
    static constexpr Piece kNodes{-0.98, -0.83, -0.556, -0.195, 0.195, 0.556, 0.83, 0.98};
    const int piece = number % kPieces;
    const double width = kNearest * (1 << piece / 8) / 8, centre = width * (8.5 + piece % 8);
    Piece& c = pieces_[number];
    for (int first = 0; first < kTerms; first += kLanes) {
      const Pack at =
          each_lane([&](double k) { return kNodes[(first + int(k)) % kTerms]; }, lane_numbers());
      const Pack distance = centre + 0.5 * width * at;
      const Pack found = log_gamma_quantile(number < kPieces ? distance : 1.0 - distance, shape);
      for (int k = 0; k < kLanes && first + k < kTerms; ++k) c[first + k] = found[k];
    }
    for (int order = 1; order < kTerms; ++order) {
      for (int k = kTerms - 1; k >= order; --k) {
        c[k] = (c[k] - c[k - 1]) / (kNodes[k] - kNodes[k - order]);
      }
    }
    for (int order = kTerms - 2; order >= 0; --order) {
      for (int k = order; k < kTerms - 1; ++k) c[k] -= kNodes[order] * c[k + 1];
    }
  }

  std::vector<Piece> pieces_;
  double normaliser_ = kNaN;
};

}  // namespace pystanpf

#endif
