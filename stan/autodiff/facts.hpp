// What the compiler knows of each model in a program, and how a call finds its own among them.
#ifndef PYSTANPF_AUTODIFF_FACTS_HPP
#define PYSTANPF_AUTODIFF_FACTS_HPP

#include <iterator>

#include "values.hpp"

// A generated header sets this. Without one, any call runs on the autodiff kernel.
#ifndef PYSTANPF_MODELS
#define PYSTANPF_MODELS {"", Coverage::autodiff, false, false, ""}
#endif

namespace pystanpf {

enum class Coverage { autodiff, mixed, compiled };

struct ModelFacts {
  const char* signature;  // Of y and the user's own arguments, as `after` reads it.
  Coverage coverage;
  bool discrete;
  bool initial_parameter;
  const char* names;  // Of the user's own arguments, with spaces between.
};

constexpr ModelFacts kModels[] = {PYSTANPF_MODELS};

// Returns what follows the type's code in a signature, or null if that does not come next.
constexpr const char* after(char code, const char* at) {
  return at && *at == code ? at + 1 : nullptr;
}
template <class... T>
constexpr const char* after(const std::tuple<T...>*, const char* at);
template <class T>
constexpr const char* after(const T*, const char* at) {
  if constexpr (stan::is_std_vector<T>::value) {
    return after(static_cast<const typename T::value_type*>(nullptr), after('a', at));
  } else if constexpr (stan::is_eigen_vector<T>::value) {
    return after(stan::is_eigen_col_vector<T>::value ? 'v' : 'w', at);
  } else {
    return after(stan::is_eigen<T>::value ? 'm' : std::is_integral_v<T> ? 'i' : 'r', at);
  }
}
template <class... T>
constexpr const char* after(const std::tuple<T...>*, const char* at) {
  at = after('(', at);
  ((at = after(static_cast<const T*>(nullptr), at)), ...);
  return after(')', at);
}

// The number of the model that takes these, or -1.
template <class Y, class Values>
constexpr int model_number() {
  if (std::size(kModels) == 1) return 0;
  for (std::size_t k = 0; k < std::size(kModels); ++k) {
    const char* const rest = after(static_cast<const Y*>(nullptr), kModels[k].signature);
    if (after(static_cast<const Values*>(nullptr), rest)) return int(k);
  }
  return -1;
}

}  // namespace pystanpf

#endif
