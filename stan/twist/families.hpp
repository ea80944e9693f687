// The families of counts that an exponential tilt maps to themselves.
//
// A tilt e multiplies the chance of each value by exp(e value - K(e)), where K is the cumulant
// function. A multinomial draw is a chain of binomial ones.
#ifndef PYSTANPF_TWIST_FAMILIES_HPP
#define PYSTANPF_TWIST_FAMILIES_HPP

#include "../draw/quantiles.hpp"
#include "../kernel/kernel.hpp"
#include "../simd/elementary.hpp"
#include "stand_in.hpp"

namespace pystanpf::twist {

// A family's `size` is what a tilt leaves alone, and its `level` is what the tilt moves.
struct Tilted {
  Pack tilt, cumulant, level;
};

struct Binomial {
  Pack size, level;  // The trials and the chance.

  PYSTANPF_INLINE Pack mean() const { return size * level; }
  PYSTANPF_INLINE Pack excess() const { return -level; }  // The variance over the mean, less 1.
  PYSTANPF_INLINE Pack most() const { return size; }
  PYSTANPF_INLINE Pack draw(Pack u) const { return binomial_quantile(u, size, level); }
  PYSTANPF_INLINE Tilted tilted(Pack e) const {
    const Pack raised = level * quick_exp(e), total = (1.0 - level) + raised;
    return {e, size * log(total), raised / total};
  }
};

struct Poisson {
  Pack size, level;  // Nothing, and the rate.

  PYSTANPF_INLINE Pack mean() const { return level; }
  PYSTANPF_INLINE Pack excess() const { return 0.0; }
  PYSTANPF_INLINE Pack most() const { return kInfinity; }
  PYSTANPF_INLINE Pack draw(Pack u) const { return poisson_quantile(u, level); }
  PYSTANPF_INLINE Tilted tilted(Pack e) const {
    const Pack raised = level * exp(e);
    return {e, raised - level, raised};
  }
};

struct NegativeBinomial {
  Pack size, level;  // The precision and the mean.

  PYSTANPF_INLINE Pack mean() const { return level; }
  PYSTANPF_INLINE Pack excess() const { return level / size; }
  PYSTANPF_INLINE Pack most() const { return kInfinity; }
  PYSTANPF_INLINE Pack draw(Pack u) const { return neg_binomial_quantile(u, level, size); }
  // The mean has a pole where `used` reaches 1, so the tilt stops short of that.
  Tilted tilted(Pack e) const {
    constexpr double kMostUsed = 0.9;
    const Pack rise = smaller(kMostUsed / excess(), expm1(e)), used = rise * excess();
    const Pack cumulant = select(used == 0.0, level * rise, -size * log1p(-used));
    return {log1p(rise), cumulant, level * (1.0 + rise) / (1.0 - used)};
  }
};

// The bounded tilt, or none where the result would leave Stan's integers or is not a number.
template <class Family>
PYSTANPF_INLINE Tilted tilt(const Family& family, Pack e) {
  constexpr double kLowest = -4, kHighest = 6;
  const Tilted t = family.tilted(smaller(larger(e, kLowest), kHighest));
  const Mask sound = is_finite(t.cumulant) && t.level < 0x1p30;
  return {select(sound, t.tilt, Pack(0.0)), select(sound, t.cumulant, Pack(0.0)),
          select(sound, t.level, family.level)};
}

// Whether the data care so little about a count that tilting it would not pay.
inline bool is_slight(const Draw& draw, double tilt) {
  return draw.variance * (tilt * tilt + draw.curvature) < 4e-3;
}

// A count's tilt, by one Newton step from the path's. `pull` is the draw's row of pulls times the
// state's forecast. The mean grows exponentially with the tilt, so a rise is cut short, by as much
// as the data would mind an overshoot.
PYSTANPF_INLINE Pack count_tilt(const Draw& draw, Pack pull, Pack mean) {
  const Pack share = mean * (draw.mean > 0 ? 1 / draw.mean : 0);
  const Pack miss = draw.value * share - draw.expected(mean) + 0.5 * draw.skew;
  const Pack wanted = -(pull + draw.tilt + draw.curvature * miss);
  const Pack grip = draw.curvature * draw.variance * share;
  const Pack cut = 0.5 * (1 + draw.skew) * smaller(grip + 0.02, 1.0) * larger(wanted, 0.0);
  return draw.tilt + wanted / (1.0 + grip + cut);
}

// A gamma's scale. Its best proposal is x^(a - 1) exp(-rate x - curvature x^2 / 2), whose mode on
// the log scale is a times this. It is at most `growth` times the path's, or the model's.
PYSTANPF_INLINE Pack gamma_scale(const Draw& draw, Pack pull, Pack a, double growth) {
  constexpr double kShrinkage = 1000;
  const Pack rate = 1.0 + pull - draw.curvature * draw.expected(a);
  const Pack divisor = 0.5 * (rate + sqrt(rate * rate + 4.0 * draw.curvature * a));
  return 1.0 / smaller(larger(divisor, std::min(1 - draw.tilt, 1.0) / growth), kShrinkage);
}

// Sends the three kinds of count to one `count` template of `Maker`, with the number of the draw.
template <class Maker>
class ByFamily : public Tilts {
 public:
  Pack binomial(Index i, Mask taken, Pack trials, Pack chance) override {
    return maker().count(next(i), i, taken, Binomial{trials, chance});
  }
  Pack poisson(Index i, Mask taken, Pack rate) override {
    return maker().count(next(i), i, taken, Poisson{0.0, rate});
  }
  Pack neg_binomial(Index i, Mask taken, Pack mean, Pack precision) override {
    return maker().count(next(i), i, taken, NegativeBinomial{precision, mean});
  }

  // How many draws the first Pack made.
  Index used() const { return made_[0]; }

 protected:
  ~ByFamily() = default;
  void rewind(Index lanes) { made_.assign(lanes / kLanes, 0); }
  Index next(Index i) { return made_[std::size_t(i) / kLanes]++; }

 private:
  Maker& maker() { return static_cast<Maker&>(*this); }

  std::vector<Index> made_;
};

}  // namespace pystanpf::twist

#endif
