// Fits the stand-in to pilot runs, where the model has no derivatives or they mislead.
//
// Each pilot is a small filter under the last fit's twist, with noise of its own, and the next fit
// is a regression on its particles (controlled SMC: Heng, Bishop, Deligiannidis and Doucet 2020).
#ifndef PYSTANPF_TWIST_PILOT_HPP
#define PYSTANPF_TWIST_PILOT_HPP

#include "../filter/noise.hpp"
#include "../filter/series.hpp"
#include "../resample/systematic.hpp"
#include "regression.hpp"
#include "steering.hpp"

namespace pystanpf::twist {

class Pilot {
 public:
  Pilot(Kernel& kernel, const Series& series, const Shape& shape)
      : kernel_(kernel),
        series_(series),
        shape_(shape),
        regression_(shape),
        resampler_(shape),
        probe_(kernel, shape.size),
        reads_(shape.size),
        previous_(shape.cloud()),
        state_(shape.cloud()),
        warped_previous_(shape.cloud()),
        warped_(shape.cloud()),
        log_weight_(shape.lanes),
        log_g_(shape.lanes),
        weight_(shape.lanes),
        scratch_(shape.lanes),
        memo_(shape.lanes) {}

  // Runs under the solved `twist`, and writes a new fit. A step that no particle reaches gets none.
  void run(const StandIn& twist, std::uint64_t key, StandIn& fit) {
    Steering steering(kernel_, shape_, twist, true, key);
    Noise noise({key, shape_.count, series_.steps(), 0}, false);
    const Index lanes = shape_.lanes;
    for (Site& site : fit) site.clear(shape_.size);
    for (int t = 1; t <= series_.steps(); ++t) {
      const Step step{
          t, lanes, shape_.size, noise.at(t), previous_.data(), state_.data(), log_weight_.data()};
      fill(step.log_weight, lanes, 0);
      std::fill(step.log_weight + shape_.count, step.log_weight + lanes, -kInfinity);
      steering.forward(step);
      if (living(step.log_weight) == 0) return;
      const bool observed = series_.observed(t) && observe(step);
      steering.weigh_ahead(step);

      const double alive = living(step.log_weight);
      temper(nullptr, step.log_weight, 1, kFitted * alive, lanes, scratch_.data(), weight_.data());
      warp_state(fit[t - 1]);
      regression_.fit_move(weight_.data(), t > 1 ? warped_previous_.data() : nullptr,
                           fit[std::max(t - 2, 0)].centre, draws(steering.noise()), warped_.data(),
                           fit[t - 1]);
      if (observed) fit_observation(step, alive, fit[t - 1]);
      temper(nullptr, step.log_weight, 1, kKept * alive, lanes, scratch_.data(), weight_.data());
      resampler_.forward({step.state, weight_.data(), 1, noise.random(t), memo_.data()},
                         previous_.data(), nullptr);
      resampler_.replay({warped_.data(), weight_.data(), 1, noise.random(t), memo_.data()},
                        warped_previous_.data());
    }
  }

 private:
  // Weights are tempered until this share of the particles counts: in the regressions of the move
  // and of the observation, and in resampling, where too few ancestors would leave no slope to fit.
  static constexpr double kFitted = 0.5, kObserved = 0.125, kKept = 0.3;
  static constexpr double kOffset = 0.1;  // Of a positive component's mean, before its logarithm.

  Index living(const double* log_weight) const {
    return std::count_if(log_weight, log_weight + shape_.count,
                         [](double x) { return std::isfinite(x); });
  }

  void warp_state(Site& site) {
    for (Index d = 0; d < shape_.size; ++d) {
      const double* x = &state_[d * shape_.lanes];
      Mask negative = false;
      for (Index i = 0; i < shape_.lanes; i += kLanes) negative = negative || load(x + i) < 0.0;
      site.offset[d] = any(negative) ? 0 : kOffset * dot(x, weight_.data(), shape_.lanes);
      for (Index i = 0; i < shape_.lanes; i += kLanes) {
        store(&warped_[d * shape_.lanes + i], warp(load(x + i), site.offset[d]));
      }
    }
  }

  // An observation that no particle can explain is passed over: a better twist may yet reach it.
  bool observe(const Step& step) {
    Step alone = step;
    alone.log_weight = log_g_.data();
    for (Index i = 0; i < step.lanes; ++i)
      log_g_[i] = step.log_weight[i] > -kInfinity ? 0 : -kInfinity;
    kernel_.stage(Role::observe, false)->forward(alone);
    std::replace(log_g_.data(), log_g_.data() + step.lanes, kInfinity, -kInfinity);
    if (living(log_g_.data()) == 0) return false;
    add_scaled(1, log_g_.data(), step.lanes, step.log_weight);
    return true;
  }

  // Every coefficient costs precision, so a step with very many draws is steered by its first.
  const std::vector<const double*>& draws(GivenNoise& noise) {
    draws_.resize(std::min({noise.used(), kMostSteered, shape_.count / 3}));
    for (Index k = 0; k < Index(draws_.size()); ++k) draws_[k] = noise.row(StepNoise::kNormal, k);
    return draws_;
  }

  // The fit leans towards the particles that explain the observation.
  void fit_observation(const Step& step, double alive, Site& site) {
    find_reads(step);
    for (Index i = 0; i < step.lanes; i += kLanes) store(&memo_[i], log(load(&weight_[i])));
    temper(memo_.data(), log_g_.data(), 0.5, kObserved * alive, step.lanes, scratch_.data(),
           weight_.data());
    regression_.fit_observation(weight_.data(), warped_.data(), log_g_.data(), reads_.read(), site);
  }

  // Swaps one component between particles, which keeps a whole number whole.
  void find_reads(const Step& step) {
    constexpr Index kPairs = 8;
    const std::vector<Index>& unread = reads_.unread();
    if (unread.empty()) return;
    const Index best = std::max_element(&weight_[0], &weight_[0] + shape_.count) - &weight_[0];
    probe_.reset(1 + kPairs * unread.size());
    for (Index d = 0; d < shape_.size; ++d) {
      fill(probe_.state(d), probe_.lanes(), step.state[d * step.lanes + best]);
    }
    for (Index j = 0; j < kPairs * Index(unread.size()); ++j) {
      const Index d = unread[j / kPairs], other = j % kPairs * shape_.count / kPairs;
      if (weight_[other] > 0) probe_.state(d)[1 + j] = step.state[d * step.lanes + other];
    }
    probe_.observe(step.t);
    const double* log_g = probe_.log_weight();
    reads_.learn([&](Index k) {
      return !probe_.alive(0) ||
             std::count(log_g + 1 + k * kPairs, log_g + 1 + (k + 1) * kPairs, *log_g) < kPairs;
    });
  }

  Kernel& kernel_;
  const Series& series_;
  const Shape shape_;
  Regression regression_;
  Systematic resampler_;
  Probe probe_;
  Reads reads_;
  Array previous_, state_, warped_previous_, warped_, log_weight_, log_g_, weight_, scratch_, memo_;
  std::vector<const double*> draws_;
};

}  // namespace pystanpf::twist

#endif
