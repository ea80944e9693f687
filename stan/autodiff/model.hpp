// The user's Stan functions, bound to the observations and the user's own arguments.
#ifndef PYSTANPF_AUTODIFF_MODEL_HPP
#define PYSTANPF_AUTODIFF_MODEL_HPP

#include <ostream>
#include <random>
#include <tuple>
#include <type_traits>

#include "draws.hpp"
#include "values.hpp"

namespace pystanpf {

// Generic lambdas around the user's functions. One that the user lacks accepts no arguments.
template <class... F>
struct Overloads : F... {
  using F::operator()...;
};
template <class... F>
Overloads(F...) -> Overloads<F...>;

enum class Function {
  initial_rng,
  transition_rng,
  observation_lpdf,
  initial_proposal_rng,
  proposal_rng,
  initial_proposal_lpdf,
  proposal_lpdf,
  initial_lpdf,
  transition_lpdf,
  observation_rng,
};
constexpr const char* kFunctionNames[] = {
    "initial_rng",     "transition_rng",        "observation_lpdf", "initial_proposal_rng",
    "proposal_rng",    "initial_proposal_lpdf", "proposal_lpdf",    "initial_lpdf",
    "transition_lpdf", "observation_rng"};

// Whether it draws a state from the filter's noise.
constexpr bool draws(Function f) {
  return f == Function::initial_rng || f == Function::transition_rng ||
         f == Function::initial_proposal_rng || f == Function::proposal_rng;
}

// The arguments that come before the user's own, for each function.
template <Function F, class X, class Y>
auto leading(const X& x, const X& previous, const Y& y, const int& t) {
  if constexpr (F == Function::initial_rng) return std::tie();
  if constexpr (F == Function::transition_rng) return std::tie(previous, t);
  if constexpr (F == Function::observation_lpdf) return std::tie(y, x, t);
  if constexpr (F == Function::initial_proposal_rng) return std::tie(y);
  if constexpr (F == Function::proposal_rng) return std::tie(previous, y, t);
  if constexpr (F == Function::initial_proposal_lpdf) return std::tie(x, y);
  if constexpr (F == Function::proposal_lpdf) return std::tie(x, previous, y, t);
  if constexpr (F == Function::initial_lpdf) return std::tie(x);
  if constexpr (F == Function::transition_lpdf) return std::tie(x, previous, t);
  if constexpr (F == Function::observation_rng) return std::tie(x, t);
}

template <class Callable, class Tuple>
struct Accepts;
template <class Callable, class... Args>
struct Accepts<Callable, std::tuple<Args...>> : std::is_invocable<Callable, Args...> {};

// `Functions` is a tuple in the order of Function, and `Values` a tuple of plain values.
template <class Functions, class Y, class Values>
struct BoundModel {
  const Functions& functions;
  const Y& y;
  const Values& values;
  std::ostream* messages;

  // observation_rng is never differentiated, so it gets a real generator and may draw anything.
  template <Function F>
  using Source = std::conditional_t<F == Function::observation_rng, std::mt19937_64, Stream>;

  template <Function F, class X, class Args>
  auto arguments(const X& x, const X& previous, const int& t, const Args& args,
                 Source<F>& s) const {
    const auto own = std::apply([](const auto&... a) { return std::tie(a...); }, args);
    const auto front = std::tuple_cat(leading<F>(x, previous, y[t - 1], t), own);
    if constexpr (draws(F) || F == Function::observation_rng) {
      return std::tuple_cat(front, std::tie(s, messages));
    } else {
      return std::tuple_cat(front, std::tie(messages));
    }
  }

  template <Function F, class X, class Args>
  auto call(const X& x, const X& previous, const int& t, const Args& args, Source<F>& s) const {
    return std::apply(std::get<int(F)>(functions), arguments<F>(x, previous, t, args, s));
  }

  template <Function F, class X>
  static constexpr bool defines() {
    using Args = decltype(std::declval<BoundModel>().template arguments<F>(
        std::declval<X>(), std::declval<X>(), 1, std::declval<Values>(),
        std::declval<Source<F>&>()));
    return Accepts<std::tuple_element_t<int(F), Functions>, Args>::value;
  }
};

template <class Model, class Values>
struct StateOf {
  static_assert(Model::template defines<Function::initial_rng, double>(),
                "pystanpf: define initial_rng(...) with the arguments that follow pf");
  using type = decltype(std::declval<Model>().template call<Function::initial_rng>(
      0.0, 0.0, 1, std::declval<Values>(), std::declval<Stream&>()));
  static_assert(Model::template defines<Function::transition_rng, type>(),
                "pystanpf: define transition_rng(x, int t, ...) with the arguments that follow pf");
  static_assert(Model::template defines<Function::observation_lpdf, type>(),
                "pystanpf: define observation_lpdf(y, x, int t, ...), or _lpmf, with the "
                "arguments that follow pf");
};

}  // namespace pystanpf

#endif
