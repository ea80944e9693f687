// The three Stan functions: from Stan's types to a Problem, and from its results back.
#ifndef PYSTANPF_AUTODIFF_ENTRY_HPP
#define PYSTANPF_AUTODIFF_ENTRY_HPP

#include <boost/random/uniform_int_distribution.hpp>
#include <memory>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "../filter/evaluation.hpp"
#include "../filter/run.hpp"
#include "../kernel/mixed.hpp"
#include "covariates.hpp"
#include "kernel.hpp"

namespace pystanpf {

void check_kernel(const Problem& problem, std::vector<Argument>& arguments, int model);

// A leapfrog step diverges long before its gradient is this large. Not far beyond, the energy under
// a dense metric overflows, and a Stan built with fused multiply-adds may accept the step.
constexpr double kSteepest = 1e120;

// One call. `Own` is the tuple of the user's own arguments, evaluated.
template <class Functions, class Y, class Own>
class Invocation {
  using Values = decltype(values_of(std::declval<Own>()));
  using Model = BoundModel<Functions, Y, Values>;
  static constexpr int kNumber = model_number<Y, Values>();
  static_assert(kNumber >= 0, "pystanpf: run `pystanpf header` again for this program");
  static constexpr ModelFacts kFacts = kModels[kNumber];

 public:
  using State = typename StateOf<Model, Values>::type;

  template <class Pf>
  Invocation(const char* caller, const Functions& functions, const Y& y, const Pf& pf, Own own,
             std::ostream* messages)
      : caller_(caller),
        own_(std::move(own)),
        values_(values_of(own_)),
        model_{functions, y, values_, messages} {
    static_assert(!HasVar<Y>::value && !HasVar<Pf>::value, "pystanpf: y and pf must be data");
    for (Index k = 0; k < Index(pf.size()); ++k) pf_.push_back(pf[k]);
    arguments_.push_back(flatten(y, false));
    if constexpr (kFacts.coverage != Coverage::autodiff) flatten_parts(own_, arguments_);
  }

  // Finds which repeat of its series this call is. particle_loglik has no site.
  Invocation& number(const CallSite* site) {
    Evaluation* const evaluation = Evaluation::current();
    if (!evaluation) return *this;
    const std::uint64_t key = mix(Series(arguments_[0]).fingerprint(), pf_.size() > 1 ? pf_[1] : 0);
    if (!site) {
      repeat_ = evaluation->count(key);
    } else {
      std::uint64_t hash = 0;
      each_scalar(values_, [&](double v) { hash = mix(hash, v); });
      repeat_ = evaluation->match(caller_, *site, key, hash);
    }
    return *this;
  }

  // Returns run(problem), on a kernel that keeps no adjoints of Stan's.
  template <class Run>
  auto solve(Run run) {
    AutodiffKernel<Model, State, void> plain(model_, nullptr, kFacts);
    return solve_with(plain, run);
  }

  auto loglik() {
    if constexpr (!HasVar<Own>::value) {
      return solve([](const Problem& p) { return run_loglik(p, false); });
    } else {
      const auto run = [](const Problem& p) { return run_loglik(p, true); };
      std::vector<double> gradient;
      double value;
      if constexpr (kFacts.coverage == Coverage::compiled) {
        value = solve(run);
      } else {
        const Own vars = detached(own_);
        AutodiffKernel<Model, State, Own> kernel(model_, &vars, kFacts);
        value = solve_with(kernel, run);
        each_var(vars, [&](std::size_t, const var& v) { gradient.push_back(adjoint_of(v)); });
      }
      std::size_t k = 0;
      for (const Argument& argument : arguments_) {
        gradient.resize(std::max(gradient.size(), k + argument.adjoints.size()));
        for (const Pack& adjoint : argument.adjoints) gradient[k++] += sum_lanes(adjoint);
      }
      return attach(value, gradient);
    }
  }

 private:
  template <class Run>
  auto solve_with(Kernel& autodiff, Run run) {
    if constexpr (kFacts.coverage == Coverage::autodiff) {
      return run(problem(autodiff, autodiff));
    } else {
#ifdef PYSTANPF_CHECK_KERNEL
      message_stream() = nullptr;
      check_kernel(problem(autodiff, autodiff), arguments_, kNumber);
#endif
      message_stream() = model_.messages;
      const auto compiled = make_compiled_kernel(arguments_, kNumber);
      if constexpr (kFacts.coverage == Coverage::compiled) return run(problem(*compiled, autodiff));
      MixedKernel mixed(*compiled, autodiff);
      return run(problem(mixed, autodiff));
    }
  }

  static std::string argument_name(std::size_t k) {
    std::istringstream names(kFacts.names);
    std::string name;
    for (std::size_t j = 0; j <= k; ++j) names >> name;
    return names ? name : text("argument ", k + 3);
  }

  static std::uint64_t mix(std::uint64_t hash, double v) {
    return combine(hash, std::hash<double>()(v));
  }

  Problem problem(Kernel& kernel, Kernel& autodiff) {
    Problem made{caller_, kernel, autodiff, arguments_[0], pf_, [this] { return describe_all(); }};
    made.repeat = repeat_;
    made.model = kNumber;
    made.nan_at = [this](int t) { return nan_at_step(values_, argument_name, model_.y.size(), t); };
    made.own_scalars = [this] {
      return std::apply([](auto&... a) { return std::vector<Scalars>{scalars_of(a)...}; }, values_);
    };
    return made;
  }

  template <class T>
  static Scalars scalars_of(T& argument) {
    Scalars all;
    each_scalar(argument, [&](auto& v) {
      all.push_back({double(v), &v, [](void* to, double x) {
                       using Scalar = std::decay_t<decltype(v)>;
                       *static_cast<Scalar*>(to) = Scalar(x);
                     }});
    });
    return all;
  }

  std::string describe_all() const {
    std::string all;
    std::size_t k = 0;
    [[maybe_unused]] const auto add = [&](const auto& a) {
      all += text(k ? ", " : "", argument_name(k), " = ", describe(a));
      ++k;
    };
    std::apply([&](const auto&... a) { (add(a), ...); }, values_);
    return all;
  }

  // Calls visit(the argument's number, var).
  template <class Visit>
  static void each_var(const Own& own, Visit visit) {
    std::size_t k = 0;
    const auto scalar = [&](const auto& v) {
      if constexpr (stan::is_var<decltype(v)>::value) visit(k, v);
    };
    std::apply([&](const auto&... a) { ((each_scalar(a, scalar), ++k), ...); }, own);
  }

  var attach(double value, const std::vector<double>& gradient) const {
    std::vector<var> operands;
    each_var(own_, [&](std::size_t k, const var& v) {
      const double slope = gradient[operands.size()];
      if (!(std::abs(slope) < kSteepest) && std::isfinite(v.val())) {
        throw std::domain_error(text(caller_, ": the gradient in ", argument_name(k), " is ", slope,
                                     ". The parameters may be far from what the data allow. ",
                                     "If the dynamics are chaotic, use gradient=\"score\".",
                                     "\nArguments: ", describe_all()));
      }
      operands.push_back(v);
    });
    return stan::math::precomputed_gradients(value, operands, gradient);
  }

  const char* caller_;
  Own own_;
  Values values_;
  Model model_;
  std::vector<double> pf_;
  std::vector<Argument> arguments_;
  std::uint64_t repeat_ = 0;
};

// stanc passes the user's own arguments, then a generator if it is an _rng, then a stream.
template <class Functions, class Y, class Pf, class Rest, std::size_t... K>
auto invoke(const char* caller, const Functions& functions, const Y& y, const Pf& pf,
            const Rest& rest, std::index_sequence<K...>) {
  auto own = std::make_tuple(map_vars(std::get<K>(rest), [](const var& v) { return v; })...);
  return Invocation<Functions, Y, decltype(own)>(caller, functions, y, pf, std::move(own),
                                                 std::get<std::tuple_size_v<Rest> - 1>(rest));
}

template <class Functions, class Y, class Pf, class... Rest>
auto loglik(const Functions& functions, const Y& y, const Pf& pf, const Rest&... rest) {
  return invoke("particle_loglik", functions, series_of(y), stan::math::eval(pf), std::tie(rest...),
                std::make_index_sequence<sizeof...(Rest) - 1>())
      .number(nullptr)
      .loglik();
}

template <class Functions, class Y, class Pf, class... Rest>
auto states_rng(CallSite site, const Functions& functions, const Y& y, const Pf& pf,
                Rest&&... rest) {
  const auto& series = series_of(y);
  auto call = invoke("particle_states_rng", functions, series, stan::math::eval(pf),
                     std::tie(rest...), std::make_index_sequence<sizeof...(Rest) - 2>());
  auto& generator = std::get<sizeof...(Rest) - 2>(std::tie(rest...));
  const std::uint64_t seed = boost::random::uniform_int_distribution<std::uint64_t>()(generator);
  const auto path =
      call.number(&site).solve([&](const Problem& p) { return run_smoother(p, seed); });
  using State = typename decltype(call)::State;
  std::vector<State> states;
  for (Index t = 0, steps = series.size(); t < steps; ++t) {
    const Index size = path.size() / steps;
    states.push_back(make_state<State, double>(size, [&](Index d) { return path[t * size + d]; }));
  }
  return states;
}

template <class Functions, class Y, class Pf, class... Rest>
auto filter(CallSite site, const Functions& functions, const Y& y, const Pf& pf,
            const Rest&... rest) {
  static_assert(!HasVar<std::tuple<Rest...>>::value,
                "pystanpf: particle_filter has no gradient; call it in generated quantities");
  const auto& series = series_of(y);
  auto call = invoke("particle_filter", functions, series, stan::math::eval(pf), std::tie(rest...),
                     std::make_index_sequence<sizeof...(Rest) - 1>());
  const FilterSummary s = call.number(&site).solve(run_summary);
  const Index steps = s.loglik.size();
  const auto column = [&](const std::vector<double>& v) {
    return Eigen::VectorXd(Eigen::Map<const Eigen::VectorXd>(v.data(), steps));
  };
  if constexpr (stan::is_stan_scalar<typename decltype(call)::State>::value) {
    return std::make_tuple(column(s.loglik), column(s.ess), column(s.mean), column(s.sd));
  } else {
    const auto table = [&](const std::vector<double>& v) {
      const Eigen::Map<const Eigen::MatrixXd> by_column(v.data(), s.state_size, steps);
      return Eigen::MatrixXd(by_column.transpose());
    };
    return std::make_tuple(column(s.loglik), column(s.ess), table(s.mean), table(s.sd));
  }
}

}  // namespace pystanpf

#endif
