// What the user's _rng functions receive in place of a generator: one particle's fixed noise.
//
// It is deliberately not a generator. A draw without an overload in draws.hpp fails to compile,
// where it would otherwise lose its gradient in silence.
#ifndef PYSTANPF_AUTODIFF_STREAM_HPP
#define PYSTANPF_AUTODIFF_STREAM_HPP

#include <stan/math/rev.hpp>

#include "../draw/quantiles.hpp"
#include "../kernel/kernel.hpp"

namespace pystanpf {

class Stream {
 public:
  // With `score` set, draws are held fixed and their log-densities are added to it.
  Stream(StepNoise* noise, Index particle, bool& discrete, stan::math::var* score = nullptr)
      : noise_(noise), particle_(particle), discrete_(discrete), score_(score) {}

  bool holds() const { return score_; }
  double uniform() { return noise_->row(StepNoise::kUniform, slot_++)[particle_]; }
  double normal() { return noise_->row(StepNoise::kNormal, slot_++)[particle_]; }

  // The first whole-numbered draw interrupts the run, which starts again with other defaults.
  double uniform_for_count() {
    if (!std::exchange(discrete_, true)) throw std::logic_error("a whole-numbered draw");
    return uniform();
  }

  // The logarithm of a Gamma(shape, 1) draw.
  template <class T>
  T log_gamma(const T& shape) {
    const double a = stan::math::value_of(shape), log_x = log_gamma_quantile(uniform(), a)[0];
    if constexpr (stan::is_var<T>::value) {
      return log_x + log_gamma_quantile_slope(log_x, a)[0] * (shape - a);
    } else {
      return log_x;
    }
  }

  // Finishes a draw. `density` maps its value to its log-density.
  template <class T, class Density>
  T settle(const T& value, Density density) {
    if constexpr (stan::is_var<decltype(density(stan::math::value_of(value)))>::value) {
      if (score_) {
        *score_ += density(stan::math::value_of(value));
        return stan::math::value_of(value);
      }
    }
    return value;
  }

 private:
  StepNoise* noise_;
  Index particle_, slot_ = 0;
  bool& discrete_;
  stan::math::var* score_;
};

}  // namespace pystanpf

#endif
