// A rank-1 lattice: particle i sits at frac(i g_j / N) in dimension j.
//
// Dimension 0 is the particle's rank (g = 1). Each later g is chosen in turn to minimise the
// worst-case integration error for smooth functions, which spreads the points evenly in every
// low-dimensional projection (component-by-component construction, Sloan and Reztsov 2002).
#ifndef PYSTANPF_DRAW_LATTICE_HPP
#define PYSTANPF_DRAW_LATTICE_HPP

#include <algorithm>
#include <memory>
#include <numeric>
#include <vector>

#include "random.hpp"

namespace pystanpf {

class Lattice {
 public:
  explicit Lattice(Index count) : count_(count), product_(count, 1.0) {
    const Index tries = std::clamp<Index>(kWork / count, 8, 256);
    for (Index k = 0; k < count / 2 && Index(candidates_.size()) < tries + kDimensions; ++k) {
      const Index g = count / 2 <= 2 * tries ? k + 1 : 1 + combine(count, k) % (count / 2);
      if (g > 1 && std::gcd(g, count) == 1) candidates_.push_back(g);
    }
    accept(1);
  }

  // This thread's lattice for `count` particles.
  static std::shared_ptr<Lattice> of(Index count) {
    thread_local std::vector<std::shared_ptr<Lattice>> recent;
    for (const auto& lattice : recent) {
      if (lattice->count_ == count) return lattice;
    }
    if (recent.size() == 8) recent.erase(recent.begin());
    return recent.emplace_back(std::make_shared<Lattice>(count));
  }

  // g for a dimension, or 0 where the lattice has run out of useful ones.
  Index generator(Index dimension) {
    if (dimension >= kDimensions) return 0;
    while (Index(chosen_.size()) <= dimension && !candidates_.empty()) accept(best());
    return dimension < Index(chosen_.size()) ? chosen_[dimension] : 0;
  }

  // tent(frac(shift + i g / N)) in 64-bit fixed point. Each particle's value alone is uniform.
  void uniforms(Index g, std::uint64_t shift, Index lanes, double* row) const {
    fill_uniforms(shift, ~0ULL / count_ * g, lanes, row,
                  [](native::Bits z) { return (z << 1) ^ -(z >> 63); });
  }

 private:
  static constexpr Index kDimensions = 32;
  static constexpr Index kWork = 1 << 18;
  static constexpr double kWeight = 2.0;  // Smaller weights favour pairs of dimensions over more.

  template <class Visit>
  void each_factor(Index g, Visit visit) const {
    const double spacing = 1.0 / count_;
    for (Index i = 0, k = 0; i < count_; ++i, k += k + g < count_ ? g : g - count_) {
      const double x = k * spacing;
      visit(i, 1 + kWeight * (x * x - x + 1. / 6));
    }
  }

  Index best() const {
    Index winner = 0;
    double least = kInfinity;
    for (Index g : candidates_) {
      double error = 0;
      each_factor(g, [&](Index i, double factor) { error += product_[i] * factor - 1; });
      // Symmetric candidates tie, and rounding must not choose between them.
      if (error < least * (1 - 1e-3)) least = error, winner = g;
    }
    return winner;
  }

  void accept(Index g) {
    chosen_.push_back(g);
    candidates_.erase(std::remove(candidates_.begin(), candidates_.end(), g), candidates_.end());
    each_factor(g, [&](Index i, double factor) { product_[i] *= factor; });
  }

  Index count_;
  std::vector<double> product_;
  std::vector<Index> candidates_, chosen_;
};

}  // namespace pystanpf

#endif
