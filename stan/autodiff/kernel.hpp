// The autodiff kernel: runs the code that stanc generated, one particle at a time, under Stan
// Math's nested reverse mode. It takes any Stan code, and is the oracle for the compiled kernel.
#ifndef PYSTANPF_AUTODIFF_KERNEL_HPP
#define PYSTANPF_AUTODIFF_KERNEL_HPP

#include <array>
#include <memory>
#include <optional>
#include <string>

#include "facts.hpp"
#include "model.hpp"
#include "sweep.hpp"

namespace pystanpf {

// `Vars` is the tuple of the user's arguments that collects adjoints, or void for values alone.
template <class Model, class State, class Vars>
class AutodiffKernel final : public Kernel {
 public:
  AutodiffKernel(const Model& model, const Vars* vars, const ModelFacts& facts)
      : model_(model),
        vars_(vars),
        initial_parameter_(facts.initial_parameter),
        discrete_(facts.discrete || std::is_integral_v<stan::scalar_type_t<State>>) {}

  Stage* stage(Role role, bool first) override {
    using F = Function;
    switch (role) {
      case Role::move:
        return first ? find<F::initial_rng>() : find<F::transition_rng>();
      case Role::observe:
        return find<F::observation_lpdf>();
      case Role::propose:
        return first ? find<F::initial_proposal_rng>() : find<F::proposal_rng>();
      case Role::proposal_density:
        return first ? find<F::initial_proposal_lpdf>() : find<F::proposal_lpdf>();
      case Role::prior_density:
        return first ? find<F::initial_lpdf>() : find<F::transition_lpdf>();
      default:
        return nullptr;
    }
  }

  std::string lacks(Role) const override {
    return "it is derived by the kernel compiler, and this model runs on the autodiff kernel";
  }

  Index state_size(StepNoise& noise, Index lanes) override {
    if (stan::is_stan_scalar<State>::value) return 1;
    for (Index i = 0; i < lanes; ++i) {
      Stream stream(&noise, i, discrete_);
      try {
        return stan::math::size(model_.template call<Function::initial_rng>(State{}, State{}, 1,
                                                                            model_.values, stream));
      } catch (const std::domain_error& error) {
        rejection_ = without_prefix(error);
      }
    }
    return -1;
  }

  bool discrete() const override { return discrete_; }
  bool whole_state() const override { return std::is_integral_v<stan::scalar_type_t<State>>; }
  bool has_initial_parameter() const override { return initial_parameter_; }
  std::string take_rejection() override { return std::exchange(rejection_, {}); }

  // Every live particle draws. A seed of 0 goes on with the last generator, which is dear to seed.
  std::vector<double> draw_observation(const Step& step, std::uint64_t seed) override {
    if constexpr (Model::template defines<Function::observation_rng, State>()) {
      if (seed || !generator_) generator_.emplace(seed);
      std::vector<double> all;
      for (Index i = 0; i < step.lanes; ++i) {
        if (step.log_weight[i] == -kInfinity) continue;
        const State x = read<double>(step, step.state, i, true);
        const auto y = model_.template call<Function::observation_rng>(x, x, step.t, model_.values,
                                                                       *generator_);
        each_scalar(y, [&](double value) { all.push_back(value); });
      }
      return all;
    } else {
      return Kernel::draw_observation(step, seed);
    }
  }

 private:
  // A function that takes no such state gets a dummy.
  template <class Real>
  static auto read(const Step& step, const double* cloud, Index i, bool used) {
    return make_state<State, Real>(used ? step.size : 0,
                                   [&](Index d) { return used ? cloud[d * step.lanes + i] : 0.0; });
  }

  static std::string without_prefix(const std::exception& error) {
    std::string said = error.what();
    while (said.rfind("Exception: ", 0) == 0) said.erase(0, 11);
    return said;
  }

  template <Function F>
  class Call final : public Stage {
   public:
    explicit Call(AutodiffKernel& kernel) : k_(kernel) {}

    void forward(const Step& step) override {
      if (draws(F)) {
        k_.rejection_.clear();
        fill(step.state, step.size * step.lanes, 0);
      }
      for (Index i = 0; i < step.lanes; ++i) {
        if (step.log_weight[i] == -kInfinity) continue;
        try {
          advance(step, i);
        } catch (const std::domain_error& error) {
          step.log_weight[i] = -kInfinity;
          if (step.invalid) step.invalid[i] = 1;
          k_.rejection_ = without_prefix(error);
        }
      }
    }
    void reverse(const Step& step) override { retreat(step, false); }
    void reverse_score(const Step& step) override { retreat(step, true); }

   private:
    static constexpr const char* kName = kFunctionNames[int(F)];
    static constexpr double kSign =
        F == Function::proposal_lpdf || F == Function::initial_proposal_lpdf ? -1 : 1;

    void advance(const Step& step, Index i) {
      Stream stream(step.noise, i, k_.discrete_);
      const auto result = k_.model_.template call<F>(
          read<double>(step, step.state, i, !draws(F)),
          read<double>(step, step.previous, i, step.t > 1), step.t, k_.model_.values, stream);
      if constexpr (draws(F)) {
        if (Index(stan::math::size(result)) != step.size) {
          throw std::invalid_argument(text(kName, " returned a state of size ",
                                           stan::math::size(result), ", but the state has size ",
                                           step.size, "."));
        }
        stan::math::check_finite(kName, "the state", result);
        Index d = 0;
        each_scalar(result, [&](double x) { step.state[d++ * step.lanes + i] = x; });
      } else {
        if (std::isnan(result)) throw std::domain_error(text(kName, " returned nan."));
        if (kSign < 0 && result == -kInfinity) {
          throw std::domain_error(
              text(kName, " gives a density of zero to the proposal's own draw."));
        }
        // A ratio of two infinite densities kills the particle, as on the compiled kernel.
        const double sum = step.log_weight[i] + kSign * result;
        step.log_weight[i] = std::isnan(sum) ? -kInfinity : sum;
      }
    }

    void retreat([[maybe_unused]] const Step& step, [[maybe_unused]] bool score) {
      if constexpr (!std::is_void_v<Vars>) {
        Index strays = 0;
        for (Index i = 0; i < step.lanes; ++i) {
          bool needed = step.log_weight_adj[i] != 0;
          for (Index d = 0; draws(F) && d < step.size; ++d) {
            needed |= step.state_adj[d * step.lanes + i] != 0;
          }
          if (needed) strays += !retreat_one(step, i, score);
        }
        // One particle may differ by rounding, where its state is a difference that cancels.
        if (strays > 1) {
          throw std::invalid_argument(
              text(kName, " makes several draws in one expression, and C++ does not fix their ",
                   "order. Assign each draw to a variable of its own."));
        }
      }
    }

    // Returns whether a draw came out as it did in the forward pass.
    bool retreat_one(const Step& step, Index i, bool score) {
      stan::math::nested_rev_autodiff nested;
      const auto x = read<var>(step, step.state, i, !draws(F));
      const auto previous = read<var>(step, step.previous, i, step.t > 1);
      var log_density = 0, total = 0;
      Stream stream(step.noise, i, k_.discrete_, score ? &log_density : nullptr);
      const auto result = k_.model_.template call<F>(x, previous, step.t, *k_.vars_, stream);
      bool same = true;
      if constexpr (draws(F)) {
        Index at = i;
        each_scalar(result, [&](const auto& v) {
          const double before = step.state[at], now = stan::math::value_of(v);
          same &= std::fabs(now - before) <= 1e-6 * std::fabs(before);
          total += v * step.state_adj[at];
          at += step.lanes;
        });
      } else {
        if (result == 0 && k_.sweep_.holds_nan()) return true;  // A missing observation.
        log_density = kSign * result;
      }
      total += log_density * step.log_weight_adj[i];
      k_.sweep_(total);
      if (!draws(F)) collect(x, step.state_adj + i, step.lanes);
      if (step.t > 1) collect(previous, step.previous_adj + i, step.lanes);
      return same;
    }

    template <class X>
    static void collect([[maybe_unused]] const X& x, [[maybe_unused]] double* adj,
                        [[maybe_unused]] Index lanes) {
      if constexpr (HasVar<X>::value) {
        Index d = 0;
        each_scalar(x, [&](const var& v) { adj[d++ * lanes] += adjoint_of(v); });
      }
    }

    AutodiffKernel& k_;
  };

  template <Function F>
  Stage* find() {
    if constexpr (Model::template defines<F, State>()) {
      if (!stages_[int(F)]) stages_[int(F)] = std::make_unique<Call<F>>(*this);
    }
    return stages_[int(F)].get();
  }

  const Model& model_;
  const Vars* vars_;
  bool initial_parameter_, discrete_;
  std::string rejection_;
  std::optional<std::mt19937_64> generator_;
  Sweep sweep_;
  std::array<std::unique_ptr<Stage>, std::size(kFunctionNames)> stages_;
};

}  // namespace pystanpf

#endif
