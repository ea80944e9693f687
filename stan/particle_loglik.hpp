// The user header: gives a Stan program particle_loglik, particle_states_rng and particle_filter.
//
//   real particle_loglik(data array[] real y, data vector pf, ...);
//
// estimates log p(y_1, ..., y_T), constants included, for the state-space model in the program's
// own initial_rng, transition_rng and observation_lpdf (or _lpmf). `pf` holds the settings, and the
// arguments after it pass through to those functions. Under fixed settings it is a deterministic
// function of its arguments, with a gradient in each one that is a parameter.
//
// It throws std::domain_error, which rejects the proposal, if every particle has zero weight or the
// gradient is NaN or over 1e120; and std::invalid_argument, which stops the run, for a bad size or
// setting.
//
// On its own this header runs the autodiff kernel. A generated header adds the compiled one.
#ifndef PYSTANPF_PARTICLE_LOGLIK_HPP
#define PYSTANPF_PARTICLE_LOGLIK_HPP

#include "autodiff/entry.hpp"
#include "autodiff/integers.hpp"

#ifndef PYSTANPF_PREBUILT
#include "runtime.hpp"
#endif

// Last, since they rename some of Stan's functions.
#include "autodiff/checks.hpp"
#include "autodiff/limits.hpp"
#include "autodiff/statements.hpp"
#include "autodiff/threads.hpp"

// This header comes before the model and cannot name its namespace, so the functions are macros
// that wrap the user's own in lambdas at the call site. A density that the user does not define
// must still be known as a template there; the user's own declaration hides these.
#define PYSTANPF_DECLARE_DENSITY(name) \
  template <bool>                      \
  void name##_lpdf();                  \
  template <bool>                      \
  void name##_lpmf();
PYSTANPF_DECLARE_DENSITY(observation)
PYSTANPF_DECLARE_DENSITY(initial)
PYSTANPF_DECLARE_DENSITY(transition)
PYSTANPF_DECLARE_DENSITY(initial_proposal)
PYSTANPF_DECLARE_DENSITY(proposal)
#undef PYSTANPF_DECLARE_DENSITY

#define PYSTANPF_WRAP(f) [](auto&... a) -> decltype(f(a...)) { return f(a...); }
#define PYSTANPF_WRAP_DENSITY(name) \
  ::pystanpf::Overloads { PYSTANPF_WRAP(name##_lpdf<false>), PYSTANPF_WRAP(name##_lpmf<false>) }

// In the order of pystanpf::Function.
#define PYSTANPF_FUNCTIONS                                                                 \
  std::make_tuple(PYSTANPF_WRAP(initial_rng), PYSTANPF_WRAP(transition_rng),               \
                  PYSTANPF_WRAP_DENSITY(observation), PYSTANPF_WRAP(initial_proposal_rng), \
                  PYSTANPF_WRAP(proposal_rng), PYSTANPF_WRAP_DENSITY(initial_proposal),    \
                  PYSTANPF_WRAP_DENSITY(proposal), PYSTANPF_WRAP_DENSITY(initial),         \
                  PYSTANPF_WRAP_DENSITY(transition), PYSTANPF_WRAP(observation_rng))

#define particle_loglik(...) ::pystanpf::loglik(PYSTANPF_FUNCTIONS, __VA_ARGS__)
#define particle_states_rng(y, ...) \
  ::pystanpf::states_rng({__COUNTER__, #y}, PYSTANPF_FUNCTIONS, y, __VA_ARGS__)
#define particle_filter(y, ...) \
  ::pystanpf::filter({__COUNTER__, #y}, PYSTANPF_FUNCTIONS, y, __VA_ARGS__)

#endif
