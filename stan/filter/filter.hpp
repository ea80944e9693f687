// The particle filter's step loop, forwards and in reverse.
//
// A step draws particles from a proposal, weighs them by the observation, and resamples if the
// effective sample size is below the threshold. The log-weights that enter a step are normalised,
// so the log-sum-exp of those that leave it is log p(y_t | y_1..y_{t-1}). A twist also weighs by
// the data to come, and then only the sum of those terms keeps its meaning.
#ifndef PYSTANPF_FILTER_FILTER_HPP
#define PYSTANPF_FILTER_FILTER_HPP

#include <memory>
#include <utility>

#include "../twist/twist.hpp"
#include "failure.hpp"
#include "gradient.hpp"
#include "inspector.hpp"
#include "noise.hpp"
#include "proposal.hpp"
#include "run.hpp"
#include "schemes.hpp"
#include "series.hpp"
#include "tape.hpp"
#include "tries.hpp"
#include "weights.hpp"

namespace pystanpf {

class Filter {
 public:
  enum Purpose {
    kValue,
    kReverse,  // Keeps what sweep_back needs.
  };

  // There is at least one step.
  Filter(const Problem& problem, const Settings& settings, const Shape& shape, Purpose purpose)
      : problem_(problem),
        series_(problem.y),
        shape_(shape),
        resample_below_(settings.ess_threshold < 1 ? settings.ess_threshold * shape.count
                                                   : kInfinity),
        twist_(settings.proposal == ProposalKind::twisted
                   ? std::make_unique<Twist>(problem.kernel, series_, settings, shape,
                                             noise_spec(settings).key)
                   : nullptr),
        steering_(twist_ ? &twist_->steering() : nullptr),
        proposals_(problem.kernel, settings.proposal, shape, steering_),
        observe_(*problem.kernel.stage(Role::observe, false)),
        resampler_(make_resampler(settings, shape)),
        rule_(settings, shape, problem.kernel),
        moments_(dynamic_cast<Moments*>(resampler_.get())),
        fused_(moments_ && settings.proposal == ProposalKind::bootstrap ? problem.kernel.fused()
                                                                        : nullptr),
        kept_(purpose == kReverse ? rows_worth_keeping(settings) : KeptRows{}),
        tape_(shape, kept_.observe + kept_.move, resampler_->memo_size(), series_.steps(),
              purpose == kReverse, problem.tape_budget ? problem.tape_budget : Tape::kBudget),
        noise_(noise_spec(settings), !problem.fresh_seed),
        tries_(settings.tries > 1
                   ? std::make_unique<Tries>(noise_spec(settings), shape, settings.tries)
                   : nullptr),
        equal_(shape.lanes),
        log_weight_(shape.lanes),
        previous_(shape.cloud()) {
    fill(equal_.data(), shape.lanes, -kInfinity);
    std::fill_n(equal_.data(), shape.count, -std::log(shape.count));
  }

  // Returns the log-likelihood. Either argument may be null.
  double forward(FilterSummary* summary, Inspector* inspector = nullptr) {
    LogLikelihood loglik;
    copy(equal_.data(), shape_.lanes, log_weight_.data());
    for (int t = 1; t <= series_.steps(); ++t) {
      tape_.save(t, log_weight_.data());
      loglik.add(advance(t, summary, inspector));
    }
    return loglik.value();
  }

  // After forward, calls visit(t) for t = T down to 1, with that step's frame on the tape.
  template <class Visit>
  void sweep_back(Visit visit) {
    for (int last = series_.steps(); last >= 1;) {
      const int first = tape_.span_start(last);
      if (last < series_.steps()) {
        if (first == 1) {
          copy(equal_.data(), shape_.lanes, log_weight_.data());
        } else {
          tape_.restore(first, log_weight_.data());
          recover_previous(first);
        }
        for (int t = first; t <= last; ++t) advance(t, nullptr, nullptr);
      }
      for (; last >= first; --last) visit(last);
    }
  }

  // After forward, adds the gradient to the kernel's adjoints.
  void reverse() {
    if (tries_)
      throw std::invalid_argument("a filter with pf[13] (tries) above 1 has no gradient.");
    Adjoints adj(shape_);
    sweep_back([&](int t) { retreat(t, adj); });
  }

  Weighted weighted(int t) const { return weighted(t, tape_.frame(t)); }

  // The particle of step t that particle i of the next step came from, if the resampler copies.
  Index parent(int t, Index i) const {
    return tape_.frame(t).resampled ? Selection::ancestors(weighted(t))[i] : i;
  }

  // The logarithms of step t's filtering weights, up to a constant.
  void filtering_weights(int t, double* log_weight) const {
    take_logs(weighted(t), shape_.lanes, log_weight);
    if (steering_) steering_->untwist(t, tape_.frame(t).state, log_weight);
  }

 private:
  // Between steps, `previous` and `log_weight` hold the adjoints of what enters the later one.
  struct Adjoints {
    explicit Adjoints(const Shape& s)
        : previous(s.cloud()),
          state(s.cloud()),
          log_weight(s.lanes),
          old(s.lanes),
          choice(s.lanes),
          lineage(s.lanes) {}
    Array previous, state, log_weight, old, choice;
    Array lineage;  // What `log_weight` would be with no discount.
  };

  struct KeptRows {
    Index observe, move;
  };

  // On the widest vectors, reading a value back beats computing it again only while the whole tape
  // stays in cache, and a fused step can hide a slower level of that. On others it does unless the
  // tape must then be checkpointed. The caller's budget has no say, since it may not affect a bit.
  KeptRows rows_worth_keeping(const Settings& settings) const {
    const bool score = settings.gradient == GradientKind::score;
    const KeptRows rows{observe_.kept_rows(), score ? 0 : proposals_.at(2, true).kept_rows()};
    const Index frame = shape_.cloud() + (1 + rows.observe + rows.move) * shape_.lanes;
    const Index bytes = native::kWidth < 8 ? Tape::kBudget / 2 : (fused_ ? 32 : 4) << 20;
    return frame <= bytes / 8 / series_.steps() ? rows : KeptRows{};
  }

  NoiseSpec noise_spec(const Settings& settings) const {
    const std::uint64_t key = noise_key(problem_, settings.seed);
    if (settings.noise != NoiseKind::lattice) return {key, shape_.count, series_.steps(), 0};
    // The resampler's own points take the lattice's first dimensions. Whitened normals are exactly
    // uncorrelated with those points, but are not quite normal, which an unbiased filter needs.
    const bool moments = settings.resampling == Resampling::moments;
    return {key, shape_.count, series_.steps(), moments ? shape_.size : 1,
            moments && settings.ess_threshold >= 1 && shape_.count >= 4 * (shape_.size + 3)};
  }

  Weighted weighted(int t, const Frame& frame) const {
    return {frame.state, frame.weight, frame.scale, noise_.random(t), frame.memo};
  }

  WeightSummary advance(int t, FilterSummary* summary, Inspector* inspector) {
    const Frame frame = tape_.frame(t);
    const Index lanes = shape_.lanes;
    double* const log_weight = log_weight_.data();
    Step step = step_at(t, frame);
    const Frame next = tape_.frame(t + 1);
    const bool observed = series_.observed(t);
    try {
      if (inspector) inspector->before_draw(step, observed);
      if (!(tries_ && observed && tries_->advance(step, proposals_.at(t, true), observe_))) {
        look_ahead(step, next.kept, next.kept);
        proposals_.at(t, observed).forward(step);
        if (inspector) inspector->after_draw(step, steering_ ? &steering_->noise() : step.noise);
        look_ahead(step, next.state, next.weight);
        if (observed) observe_.forward(step);
        if (inspector) inspector->after_observation(step);
      }
      if (steering_) steering_->weigh_ahead(step);
    } catch (const std::logic_error& error) {
      throw std::invalid_argument(text("at t = ", t, ": ", error.what()));
    }
    const WeightSummary weights =
        exponentiate(log_weight, lanes, frame.weight, noise_.peek(t + 1, log_weight));
    if (!std::isfinite(weights.top)) fail(step, weights.top);
    frame.scale = 1 / weights.total;
    const auto ess = [&] { return effective_size(frame.weight, lanes, weights.total); };
    frame.resampled =
        t < series_.steps() && (resample_below_ == kInfinity || ess() < resample_below_);
    if (summary) record(t, weights.log_total(), ess(), *summary);

    if (frame.resampled) {
      copy(equal_.data(), lanes, log_weight);
      resampler_->forward(weighted(t, frame), previous_.data(), log_weight);
    } else if (t < series_.steps()) {
      const double term = weights.log_total();
      copy(frame.state, shape_.cloud(), previous_.data());
      for (Index i = 0; i < lanes; i += kLanes) store(log_weight + i, load(log_weight + i) - term);
    }
    return weights;
  }

  void retreat(int t, Adjoints& adj) {
    const Frame frame = tape_.frame(t), before = tape_.frame(t - 1);
    const bool observed = series_.observed(t);
    const double* const noise = noise_.peek(t - 1, frame.state);
    Step step = step_at(t, frame);
    if (fused_ && observed && t > 1 && frame.resampled && before.resampled) {
      look_ahead(step, before.state, before.weight);
      Matching matching = moments_->match(weighted(t, frame), adj.previous.data(), before.memo);
      matching.upcoming[0] = noise, matching.upcoming[1] = before.kept;
      return fused_->reverse(step, matching);
    }

    if (frame.resampled) {
      const double* choice = rule_.choice_adjoint(adj.log_weight.data(), adj.choice.data());
      resampler_->reverse(weighted(t, frame), {adj.previous.data(), adj.log_weight.data(), choice,
                                               adj.state.data(), adj.old.data()});
      std::swap(adj.log_weight, adj.old);
    } else {
      std::swap(adj.state, adj.previous);
      normalise_reverse(weighted(t, frame), shape_.lanes, adj.log_weight.data());
    }

    if (rule_.remembers_start()) {
      if (frame.resampled) {
        rule_.inherit(Selection::ancestors(weighted(t, frame)), adj.lineage.data(), adj.old.data());
        std::swap(adj.lineage, adj.old);
      }
      normalise_reverse(weighted(t, frame), shape_.lanes, adj.lineage.data());
    }

    fill(adj.previous.data(), shape_.cloud(), 0);
    step.previous_adj = adj.previous.data();
    step.state_adj = adj.state.data();
    step.log_weight_adj = adj.log_weight.data();
    look_ahead(step, before.state, before.memo);
    if (steering_) steering_->weigh_ahead_reverse(step);
    if (observed) observe_.reverse(step);
    if (t > 1) recover_previous(t);
    look_ahead(step, noise, before.weight);
    if (t == 1 && rule_.remembers_start()) step.log_weight_adj = adj.lineage.data();
    rule_.reverse_draws(proposals_.at(t, observed), step);
  }

  Step step_at(int t, const Frame& frame) {
    Step step{t,           shape_.lanes,      shape_.size, noise_.at(t), previous_.data(),
              frame.state, log_weight_.data()};
    if (kept_.observe) step.observe_kept = frame.kept;
    if (kept_.move) step.move_kept = frame.kept + kept_.observe * shape_.lanes;
    return step;
  }

  static void look_ahead(Step& step, const double* row, const double* another) {
    step.upcoming[0] = row;
    step.upcoming[1] = another;
  }

  // The cloud that entered step t.
  void recover_previous(int t) {
    const Frame before = tape_.frame(t - 1);
    if (!before.resampled) return copy(before.state, shape_.cloud(), previous_.data());
    resampler_->replay(weighted(t - 1, before), previous_.data());
  }

  void record(int t, double term, double ess, FilterSummary& summary) const {
    const double* log_weight = log_weight_.data();
    summary.add(shape_, weighted(t), term, ess);
    summary.dead.push_back(std::count(log_weight, log_weight + shape_.count, -kInfinity));
  }

  [[noreturn]] void fail(const Step& step, double top) const {
    if (top > 0) reject_infinite_density(problem_, step.t);
    Index witness = 0;  // A particle that entered the step alive.
    if (step.t > 1 && !tape_.frame(step.t - 1).resampled) {
      const double* weight = tape_.frame(step.t - 1).weight;
      witness = std::max_element(weight, weight + shape_.count) - weight;
    }
    reject_collapse(problem_, step, witness);
  }

  const Problem& problem_;
  const Series series_;
  const Shape shape_;
  const double resample_below_;
  const std::unique_ptr<Twist> twist_;  // Or null,
  twist::Steering* const steering_;     // and so is this.
  const Proposals proposals_;
  Stage& observe_;
  const std::unique_ptr<Resampler> resampler_;
  const GradientRule rule_;
  Moments* const moments_;  // The resampler, if it is that.
  FusedStep* const fused_;  // Or null.
  const KeptRows kept_;     // What those stages keep on the tape.
  const Tape tape_;
  Noise noise_;
  const std::unique_ptr<Tries> tries_;  // Or null.
  const Array equal_;                   // Equal log-weights, with dead padding.
  const Array log_weight_, previous_;   // What enters the current step.
};

}  // namespace pystanpf

#endif
