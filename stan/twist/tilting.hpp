// Makes the particles' count and gamma draws, each tilted within its own family.
//
// Each particle carries the stand-in's forecast of its state at the end of the step. A draw is
// tilted towards what the data want from that forecast, and its deviation then updates it. So later
// draws make up for earlier ones. The ratio of the two densities is exact, whatever the tilts.
#ifndef PYSTANPF_TWIST_TILTING_HPP
#define PYSTANPF_TWIST_TILTING_HPP

#include "../draw/gamma_table.hpp"
#include "../resample/resampler.hpp"
#include "../simd/special.hpp"
#include "families.hpp"

namespace pystanpf::twist {

class Tilting final : public ByFamily<Tilting> {
 public:
  explicit Tilting(const Shape& shape) : shape_(shape), forecast_(shape.cloud()) {}

  // About the site's centre. The caller fills it before each step.
  double* forecast(Index d) const { return &forecast_[d * shape_.lanes]; }

  // Draw k reads slot k of `noise`. A particle with a 1 in `blind` draws from the model. Each
  // particle, blind or not, adds the log-ratio of the tilted density at its value to `log_ratio`.
  Tilts* start(const Site& site, StepNoise& noise, const double* blind, double* log_ratio) {
    site_ = &site, noise_ = &noise, blind_ = blind, log_ratio_ = log_ratio;
    return rewind(shape_.lanes), this;
  }

  template <class Family>
  PYSTANPF_INLINE Pack count(Index k, Index i, Mask taken, const Family& family) {
    const Draw& draw = site_->draws.at(k);
    const Pack u = load(noise_->row(StepNoise::kUniform, k) + i);
    const Pack expected = draw.expected(family.mean());
    if (is_slight(draw, draw.tilt)) {
      return settle(k, i, taken, family.draw(u), expected);
    }
    const Tilted t = tilt(family, count_tilt(draw, pull(k, i), family.mean()));
    const Pack value = Family{family.size, select(blind(i), family.level, t.level)}.draw(u);
    add_ratio(i, taken, t.tilt * value - t.cumulant);
    return settle(k, i, taken, value, expected);
  }

  // A tilt only scales a gamma. Where the data pin it down, its shape is raised as well, and its
  // cube root is then drawn from a normal (Wilson and Hilferty 1931). A negative root is wasted.
  // Another draw may do the work instead, so some particles keep the model's shape.
  Pack log_gamma(Index i, Mask taken, Pack a, GammaTable* table) override {
    const Index k = next(i);
    const Draw& draw = site_->draws.at(k);
    const Pack scale = gamma_scale(draw, pull(k, i), a, kGrowth), mean = a * scale;
    const Pack shape = a + kNarrowing * draw.curvature * mean * mean;
    const Mask narrow = shape > larger(1.3 * a, kLeastShape);
    const Pack u = load(noise_->row(StepNoise::kUniform, k) + i);
    const Mask mixed = narrow && !blind(i), rooted = mixed && u > kWide;

    const Pack log_scale = log(scale);
    Pack log_x = 0.0, x = 0.0;
    if (any(!rooted)) {
      const Pack own = select(mixed && !rooted, u * (1 / kWide), u);
      log_x = table ? table->log_quantile(own, a[0]) : log_gamma_quantile(own, a);
      log_x += select(blind(i), Pack(0.0), log_scale), x = exp(log_x);
    }
    Pack log_ratio = x - x / scale - a * log_scale;
    if (any(narrow)) {
      const Pack variance = (1. / 9) / shape, sd = sqrt(variance);
      Pack z = normal_quantile(select(rooted, (u - kWide) * (1 / (1 - kWide)), Pack(0.5)));
      Pack root = 1.0 - variance + sd * z;
      if (any(narrow && !rooted)) {
        root = select(rooted, root, exp((log_x - log(mean)) * (1. / 3)));
        z = (root - 1.0 + variance) / sd;
      }
      x = select(rooted, mean * root * root * fabs(root), x), log_x = select(rooted, log(x), log_x);
      const Pack log_q =
          -0.5 * z * z - (log(variance * sd * mean) + 2.0 * log_x) * (1. / 3) - kLogScale;
      const Pack log_normaliser = table ? table->log_normaliser(a[0]) : pystanpf::log_gamma(a);
      const Pack near = log_q - ((a - 1.0) * log_x - x - log_normaliser) + std::log1p(-kWide);
      const Pack wide = x - x / scale - a * log_scale + std::log(kWide);
      const Pack both = larger(near, wide) + log(1.0 + exp(-fabs(near - wide)));
      log_ratio = select(narrow, both, log_ratio);
      log_ratio = select(rooted && root <= 0.0, Pack(kInfinity), log_ratio);
    }
    add_ratio(i, taken, log_ratio);
    settle(k, i, taken, x, draw.expected(a));
    return log_x;
  }

 private:
  static constexpr double kGrowth = 8;
  static constexpr double kWide = 0.15;       // The share that keeps the model's shape.
  static constexpr double kNarrowing = 0.4;   // Of the best, since a forecast can be wrong.
  static constexpr double kLeastShape = 1.5;  // Below it, too many roots would be negative.
  static constexpr double kLogScale = 2.0175508218727822;  // log(3 sqrt(2 pi))

  PYSTANPF_INLINE Mask blind(Index i) const { return load(blind_ + i) > 0.0; }

  PYSTANPF_INLINE Pack pull(Index k, Index i) const {
    const double* row = site_->pulls[k];
    Pack sum = row[shape_.size];
    for (Index d = 0; d < shape_.size; ++d) sum += row[d] * load(forecast(d) + i);
    return sum;
  }

  PYSTANPF_INLINE void add_ratio(Index i, Mask taken, Pack term) const {
    store(log_ratio_ + i, load(log_ratio_ + i) + select(taken, term, Pack(0.0)));
  }

  PYSTANPF_INLINE Pack settle(Index k, Index i, Mask taken, Pack value, Pack expected) const {
    const Pack deviation = select(taken && is_finite(expected), value - expected, Pack(0.0));
    const double* row = site_->effect[k];
    for (Index d = 0; d < shape_.size; ++d) {
      if (row[d] != 0) store(forecast(d) + i, load(forecast(d) + i) + row[d] * deviation);
    }
    return value;
  }

  const Shape shape_;
  const Array forecast_;
  const Site* site_ = nullptr;
  StepNoise* noise_ = nullptr;
  const double* blind_ = nullptr;
  double* log_ratio_ = nullptr;
};

}  // namespace pystanpf::twist

#endif
