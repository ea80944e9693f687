// Finds the missing covariate that a failed step may have read.
#ifndef PYSTANPF_AUTODIFF_COVARIATES_HPP
#define PYSTANPF_AUTODIFF_COVARIATES_HPP

#include <string>
#include <tuple>

#include "values.hpp"

namespace pystanpf {

// The first NaN whose index is t along an axis of `steps` entries, as in "Z[10, 2]"; or else "".
inline std::string nan_in(const Argument& x, const std::string& name, Index steps, Index t) {
  for (std::size_t at = 0; at < x.values.size(); ++at) {
    if (!std::isnan(x.values[at])) continue;
    std::string indices;
    bool at_step = false;
    for (Index axis = x.dims.size(), rest = at; axis-- > 0; rest /= x.dims[axis]) {
      const Index index = rest % x.dims[axis] + 1;
      at_step |= x.dims[axis] == steps && index == t;
      indices = text(axis ? ", " : "", index, indices);
    }
    if (at_step) return text(name, "[", indices, "]");
  }
  return {};
}

// The same over a tuple of the user's arguments. name(k) is that of number k, from 0.
template <class Tuple, class Name>
std::string nan_at_step(const Tuple& arguments, Name name, Index steps, Index t) {
  std::string found;
  std::size_t k = 0;
  [[maybe_unused]] const auto search = [&](const auto& x) {
    const std::string whole = name(k++);
    if (!found.empty()) return;
    if constexpr (IsTuple<std::decay_t<decltype(x)>>::value) {
      found = nan_at_step(x, [&](std::size_t j) { return text(whole, ".", j + 1); }, steps, t);
    } else if constexpr (std::is_floating_point_v<stan::scalar_type_t<decltype(x)>>) {
      found = nan_in(flatten(x, false), whole, steps, t);
    }
  };
  std::apply([&](const auto&... x) { (search(x), ...); }, arguments);
  return found;
}

}  // namespace pystanpf

#endif
