// The settings vector `pf`: its layout, its defaults, and the combinations that are refused.
#ifndef PYSTANPF_FILTER_SETTINGS_HPP
#define PYSTANPF_FILTER_SETTINGS_HPP

#include <array>
#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <vector>

#include "../simd/array.hpp"
#include "../text.hpp"

namespace pystanpf {

// The numbers are the codes in `pf`, so new members go at the end.
enum class ProposalKind { bootstrap = 1, optimal, ekf, ukf, custom, twisted };
enum class Resampling {
  moments = 1,
  ordered,
  systematic,
  multinomial,
  continuous,
  soft,
  gumbel,
  transport
};
enum class GradientKind { pathwise = 1, mop, score };
enum class NoiseKind { independent = 1, lattice };

constexpr std::array kProposalNames{"bootstrap", "optimal", "ekf", "ukf", "custom", "twisted"};
constexpr std::array kResamplingNames{"moments",    "ordered", "systematic", "multinomial",
                                      "continuous", "soft",    "gumbel",     "transport"};
constexpr std::array kGradientNames{"pathwise", "mop", "score"};
constexpr std::array kNoiseNames{"independent", "lattice"};

constexpr Index kMostParticles = 10000000;
constexpr Index kMostPairwiseParticles = 5000;  // For the resamplers that cost N^2.
constexpr Index kMostTries = 1000000;
constexpr Index kMostSteps = 10000000;
constexpr Index kLargestState = 1000;
constexpr Index kLargestCloud = 100000000;  // Particles times components.

// Reads one entry of `pf` at a time. Entries are counted from 1, as the user sees them.
class SettingsReader {
 public:
  explicit SettingsReader(const std::vector<double>& pf) : pf_(pf) {}

  double whole(int entry, const char* name, double low, double high, double fallback = kNaN) const {
    const double x = at(entry) == 0 && !std::isnan(fallback) ? fallback : at(entry);
    if (x >= low && x <= high && x == std::floor(x)) return x;
    refuse(entry, name, text("a whole number from ", low, " to ", high));
  }

  template <class Enum, std::size_t N>
  Enum choice(int entry, const char* name, const std::array<const char*, N>& names,
              Enum fallback) const {
    if (at(entry) == 0) return fallback;
    std::string codes = "0 (the default)";
    for (std::size_t k = 1; k <= N; ++k) {
      if (at(entry) == k) return Enum(k);
    }
    for (std::size_t k = 1; k <= N; ++k) codes += text(", ", k, " (", names[k - 1], ")");
    refuse(entry, name, "one of " + codes);
  }

  // Since 0 asks for the default, -1 stands for a true zero.
  double fraction(int entry, const char* name, double fallback) const {
    const double x = at(entry);
    if (x == -1 || (x >= 0 && x <= 1)) return x == 0 ? fallback : std::fmax(x, 0);
    refuse(entry, name, "in (0, 1], or 0 for the default, or -1 for zero");
  }

  double positive(int entry, const char* name, double fallback) const {
    if (at(entry) >= 0 && at(entry) < kInfinity) return at(entry) == 0 ? fallback : at(entry);
    refuse(entry, name, "positive and finite, or 0 for the default");
  }

  void require_zeros_from(int first) const {
    for (int entry = first; entry <= int(pf_.size()); ++entry) {
      if (at(entry) != 0) refuse(entry, "unknown to this version of pystanpf", "0");
    }
  }

 private:
  double at(int entry) const { return entry <= int(pf_.size()) ? pf_[entry - 1] : 0; }

  [[noreturn]] void refuse(int entry, const char* name, const std::string& wanted) const {
    throw std::invalid_argument(
        text("pf[", entry, "] (", name, ") is ", at(entry), ", but must be ", wanted, "."));
  }

  const std::vector<double>& pf_;
};

struct Settings {
  Index particles;
  std::uint64_t seed;
  ProposalKind proposal;
  Resampling resampling;
  GradientKind gradient;
  NoiseKind noise;
  double ess_threshold, discount, soft_alpha, gumbel_temperature, transport_epsilon;
  int transport_iterations;
  Index tries;

  // The defaults depend on whether the model has whole-numbered states or draws, and on the size of
  // its state. The error of each one vanishes as the particles grow in number.
  Settings(const std::vector<double>& pf, bool discrete, Index state_size = 1) {
    const SettingsReader read(pf);
    particles = read.whole(1, "particles", 2, kMostParticles);
    seed = read.whole(2, "seed", 0, 0x1p53 - 1);
    proposal = read.choice(3, "proposal", kProposalNames, ProposalKind::bootstrap);
    gradient = read.choice(5, "gradient", kGradientNames, GradientKind::pathwise);
    const bool smooth = !discrete && state_size == 1 && gradient == GradientKind::pathwise;
    resampling = read.choice(4, "resampling", kResamplingNames,
                             smooth ? Resampling::continuous : Resampling::ordered);
    gradient = read.choice(5, "gradient", kGradientNames, default_gradient(discrete));
    noise = read.choice(6, "noise", kNoiseNames,
                        keeps_order() ? NoiseKind::lattice : NoiseKind::independent);
    ess_threshold = read.fraction(7, "ess_threshold", 1);
    discount = read.fraction(8, "discount", 1);
    soft_alpha = read.fraction(9, "soft_alpha", 0.5);
    gumbel_temperature = read.positive(10, "gumbel_temperature", 0.1);
    transport_epsilon = read.positive(11, "transport_epsilon", 0.25);
    transport_iterations = read.whole(12, "transport_iterations", 1, 10000, 30);
    tries = read.whole(13, "tries", 1, kMostTries, 1);
    read.require_zeros_from(14);
    check_combination(discrete);
  }

  // `pf` with every default filled in.
  std::vector<double> vector() const {
    const auto fraction = [](double x) { return x == 0 ? -1 : x; };
    std::vector<double> pf{double(particles),       double(seed),       double(proposal),
                           double(resampling),      double(gradient),   double(noise),
                           fraction(ess_threshold), fraction(discount), fraction(soft_alpha),
                           gumbel_temperature,      transport_epsilon,  1.0 * transport_iterations};
    pf.resize(16);
    pf[12] = tries;
    return pf;
  }

  // Whether each new particle is a copy of one ancestor, not a blend of several.
  bool copies() const {
    return resampling == Resampling::ordered || resampling == Resampling::systematic ||
           resampling == Resampling::multinomial || resampling == Resampling::soft;
  }

  // Whether a particle's index says where it lies, as lattice noise needs.
  bool keeps_order() const {
    return resampling == Resampling::moments || resampling == Resampling::ordered ||
           resampling == Resampling::continuous;
  }

 private:
  GradientKind default_gradient(bool discrete) const {
    if (discrete || resampling == Resampling::ordered) return GradientKind::score;
    return copies() && resampling != Resampling::soft ? GradientKind::mop : GradientKind::pathwise;
  }

  void check_combination(bool discrete) const {
    const auto refuse = [](const auto&... parts) { throw std::invalid_argument(text(parts...)); };
    const char* scheme = kResamplingNames[int(resampling) - 1];
    const char* rule = kGradientNames[int(gradient) - 1];
    if (discrete && !copies()) {
      refuse("resampling=\"", scheme, "\" blends particles, but this model has whole-numbered ",
             "states or draws. Use resampling=\"ordered\".");
    }
    if (discrete && gradient != GradientKind::score) {
      refuse("gradient=\"", rule, "\" cannot pass through this model's whole-numbered states or ",
             "draws. Use gradient=\"score\".");
    }
    if (gradient != GradientKind::pathwise && !copies()) {
      refuse("gradient=\"", rule, "\" follows each particle's ancestor, and resampling=\"", scheme,
             "\" has none. Use gradient=\"pathwise\" or resampling=\"ordered\".");
    }
    if (tries > 1 && (proposal == ProposalKind::twisted || !copies())) {
      refuse("pf[13] (tries) is ", tries, ", which needs a resampler that copies, such as ",
             "\"ordered\", and any proposal but \"twisted\".");
    }
    const bool pairwise = resampling == Resampling::gumbel || resampling == Resampling::transport;
    if (pairwise && particles > kMostPairwiseParticles) {
      refuse("pf[1] (particles) is ", particles, ", but resampling=\"", scheme,
             "\" compares every pair and takes at most ", kMostPairwiseParticles, ".");
    }
  }
};

}  // namespace pystanpf

#endif
