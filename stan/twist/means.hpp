// Runs a move with each count and gamma draw replaced by its tilted mean, which makes it smooth.
//
// Lane 0 is the path. In the others a draw's value follows its own mean at the rate K(e) / (e
// mean), which gives the stand-in the true slope of the draw's saddlepoint density in the earlier
// ones.
#ifndef PYSTANPF_TWIST_MEANS_HPP
#define PYSTANPF_TWIST_MEANS_HPP

#include "families.hpp"

namespace pystanpf::twist {

class Means final : public ByFamily<Means> {
 public:
  // Keeps each of the site's draws on its path.
  Tilts* along(const Site& site, Index lanes) {
    draws_ = &site.draws, fitted_ = nullptr;
    return rewind(lanes), this;
  }

  // Fits the site's draws. Lane `first + k` nudges draw k, by an amount that is added to the end of
  // `nudges`. Given a `forecast` of the state under the site's last fit, the path's draws are
  // tilted as a particle's would be. Otherwise they are not tilted.
  Tilts* nudged(Site& site, const double* forecast, Index lanes, Index first, Vector& nudges) {
    site_ = &site, draws_ = fitted_ = &site.draws;
    first_ = first, nudges_ = &nudges, earlier_ = nudges.size();
    forecast_.assign(forecast, forecast + (forecast ? site.pulls.columns() : 0));
    return rewind(lanes), this;
  }

  template <class Family>
  Pack count(Index k, Index i, Mask taken, const Family& family) {
    if (fitted_ && i == 0) {
      const Draw& last = fitting(k);
      const double pulled = guided(k) ? pull(k) : 0;
      const Tilted t = guided(k) && !is_slight(last, pulled)
                           ? tilt(family, count_tilt(last, pulled, family.mean()))
                           : Tilted{0.0, 0.0, family.level};
      const Family moved{family.size, t.level};
      const double value = moved.mean()[0], excess = moved.excess()[0];
      const Draw found{t.tilt[0], value, value * (1 + excess), family.mean()[0], 1 + 2 * excess};
      fit(k, found, t.cumulant[0], taken, std::min(family.most()[0] - value, 1.0));
    }
    return smaller(larger(value_of(k, i, family.mean()), 0.0), family.most());
  }

  Pack log_gamma(Index i, Mask taken, Pack shape, GammaTable*) override {
    const Index k = next(i);
    if (fitted_ && i == 0) {
      const Draw& last = fitting(k);
      const double a = shape[0];
      const double scale =
          std::min(guided(k) ? gamma_scale(last, pull(k), a, kGrowth)[0] : 1, kWidest);
      fit(k, {1 - 1 / scale, a * scale, a * scale * scale, a}, a * std::log(scale), taken,
          a * scale);
    }
    return log(value_of(k, i, shape));
  }

 private:
  static constexpr double kNudge = 1e-4;  // Of the room that a value has.
  static constexpr double kLeastRoom = 1e-4;
  static constexpr double kGrowth = 4;   // Of a gamma's mean, in one sweep.
  static constexpr double kWidest = 30;  // The most that the path multiplies a gamma's mean by.

  Draw& fitting(Index k) {
    if (k >= Index(fitted_->size())) fitted_->resize(k + 1);
    return (*fitted_)[k];
  }

  bool guided(Index k) const { return !forecast_.empty() && k < site_->pulls.rows(); }
  double pull(Index k) const { return inner(site_->pulls[k], forecast_.data(), forecast_.size()); }

  void fit(Index k, const Draw& found, double cumulant, Mask taken, double room) {
    Draw& draw = (*fitted_)[k];
    if (guided(k) && holds(taken, 0)) {
      add_row(found.value - draw.expected(found.mean)[0], site_->effect[k], forecast_.size(),
              forecast_.data());
    }
    draw = found;
    if (std::fabs(draw.tilt) > 1e-4 && draw.mean > 1e-6)
      draw.follows = cumulant / (draw.tilt * draw.mean);
    const bool random = holds(taken, 0) && draw.variance < kInfinity && room > kLeastRoom;
    if (!random) draw.variance = 0;
    nudges_->push_back(random ? kNudge * room : 0);
  }

  Pack value_of(Index k, Index i, Pack mean) const {
    const Pack value = draws_->at(k).expected(mean);
    if (!fitted_) return value;
    const Mask mine = lane_numbers() == double(first_ + k - i);
    return value + select(mine, Pack((*nudges_)[earlier_ + k]), Pack(0.0));
  }

  const std::vector<Draw>* draws_ = nullptr;
  std::vector<Draw>* fitted_ = nullptr;
  const Site* site_ = nullptr;
  Vector forecast_;
  Vector* nudges_ = nullptr;
  Index first_ = 0, earlier_ = 0;
};

}  // namespace pystanpf::twist

#endif
