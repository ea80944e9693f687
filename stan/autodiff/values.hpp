// Walks over Stan's values (scalars, vectors, matrices, arrays, tuples) one scalar at a time.
#ifndef PYSTANPF_AUTODIFF_VALUES_HPP
#define PYSTANPF_AUTODIFF_VALUES_HPP

#include <stan/math/rev.hpp>
#include <tuple>

#include "../kernel/argument.hpp"
#include "../text.hpp"

namespace pystanpf {

using stan::math::var;

template <class T>
struct IsTuple : std::false_type {};
template <class... T>
struct IsTuple<std::tuple<T...>> : std::true_type {};

template <class T>
struct HasVar : stan::is_var<stan::base_type_t<T>> {};
template <class T>
struct HasVar<std::vector<T>> : HasVar<T> {};
template <class... T>
struct HasVar<std::tuple<T...>> : std::disjunction<HasVar<std::decay_t<T>>...> {};

// In the order of Stan's indices, the last one fastest.
template <class T, class Visit>
void each_scalar(T&& x, Visit&& visit) {
  using Plain = std::decay_t<T>;
  if constexpr (IsTuple<Plain>::value) {
    std::apply([&](auto&... part) { (each_scalar(part, visit), ...); }, x);
  } else if constexpr (stan::is_std_vector<Plain>::value) {
    for (auto& item : x) each_scalar(item, visit);
  } else if constexpr (stan::is_eigen<Plain>::value) {
    for (Index r = 0; r < x.rows(); ++r) {
      for (Index c = 0; c < x.cols(); ++c) each_scalar(x(r, c), visit);
    }
  } else if constexpr (stan::is_complex<Plain>::value) {
    static_assert(!HasVar<Plain>::value, "pystanpf: pass a complex parameter as two reals");
  } else {
    visit(x);
  }
}

// A copy that owns its storage, with each var replaced by convert(var).
template <class T, class Convert>
auto map_vars(const T& x, Convert convert) {
  if constexpr (IsTuple<T>::value) {
    return std::apply([&](auto&... part) { return std::make_tuple(map_vars(part, convert)...); },
                      x);
  } else if constexpr (!HasVar<T>::value) {
    return stan::plain_type_t<T>(x);
  } else if constexpr (stan::is_std_vector<T>::value) {
    std::vector<decltype(map_vars(x[0], convert))> out;
    for (const auto& item : x) out.push_back(map_vars(item, convert));
    return out;
  } else if constexpr (stan::is_eigen<T>::value) {
    return x.unaryExpr(convert).eval();
  } else {
    return convert(x);
  }
}

template <class T>
auto values_of(const T& x) {
  return map_vars(x, [](const var& v) { return v.val(); });
}

// New vars with the same values, whose adjoints do not touch the originals'.
template <class T>
auto detached(const T& x) {
  return map_vars(x, [](const var& v) { return var(v.val()); });
}

// Sets dims[depth...]. The items of an empty array leave theirs at zero.
template <class T>
void find_dims(const T* x, std::size_t depth, std::vector<Index>& dims) {
  const auto note = [&](Index size) {
    if (dims.size() == depth) dims.push_back(size);
    if (dims[depth++] != size)
      throw std::invalid_argument("pystanpf: an array's items differ in size");
  };
  if constexpr (stan::is_std_vector<T>::value) {
    note(x ? x->size() : 0);
    if (!x || x->empty()) return find_dims<typename T::value_type>(nullptr, depth, dims);
    for (const auto& item : *x) find_dims(&item, depth, dims);
  } else if constexpr (stan::is_eigen_vector<T>::value) {
    note(x ? x->size() : 0);
  } else if constexpr (stan::is_eigen<T>::value) {
    note(x ? x->rows() : 0);
    note(x ? x->cols() : 0);
  }
}

template <class T>
Argument flatten(const T& x, bool with_adjoints) {
  Argument out;
  find_dims(&x, 0, out.dims);
  Index size = 1;
  for (Index dim : out.dims) size *= dim;
  out.values.reserve(size);
  each_scalar(x, [&](const auto& v) { out.values.push_back(stan::math::value_of(v)); });
  if (with_adjoints && HasVar<T>::value) out.adjoints.resize(out.values.size(), 0.0);
  return out;
}

// Each part of a tuple becomes an argument of its own.
template <class T>
void flatten_parts(const T& x, std::vector<Argument>& out) {
  if constexpr (IsTuple<T>::value) {
    std::apply([&](const auto&... part) { (flatten_parts(part, out), ...); }, x);
  } else {
    out.push_back(flatten(x, true));
  }
}

// The observations, one item a step. Those of a matrix are its rows.
template <class Y>
decltype(auto) series_of(const Y& y) {
  if constexpr (stan::is_eigen<Y>::value && !stan::is_eigen_vector<Y>::value) {
    const auto& plain = stan::math::eval(y);
    std::vector<Eigen::Matrix<stan::value_type_t<Y>, 1, Eigen::Dynamic>> rows;
    for (Index t = 0; t < plain.rows(); ++t) rows.emplace_back(plain.row(t));
    return rows;
  } else {
    return stan::math::eval(y);
  }
}

// A short value in full; of a long one, its size and the first entry that is not finite.
template <class T>
std::string describe(const T& x) {
  std::vector<double> values;
  each_scalar(x, [&](const auto& v) { values.push_back(stan::math::value_of(v)); });
  std::string shown;
  if (values.size() <= 6) {
    for (double v : values) shown += text(shown.empty() ? "" : ", ", v);
    return stan::is_stan_scalar<T>::value ? shown : "[" + shown + "]";
  }
  for (std::size_t i = 0; i < values.size() && shown.empty(); ++i) {
    if (!std::isfinite(values[i])) shown = text("; number ", i + 1, " is ", values[i]);
  }
  return text("(", values.size(), " values", shown, ")");
}

// A state of type `State` from `size` numbers. Its reals are `Real`s.
template <class State, class Real, class Get>
auto make_state(Index size, Get get) {
  using Scalar = std::conditional_t<std::is_integral_v<stan::scalar_type_t<State>>, int, Real>;
  if constexpr (stan::is_stan_scalar<State>::value) {
    return Scalar(get(0));
  } else {
    stan::math::promote_scalar_t<Scalar, State> x(size);
    for (Index d = 0; d < size; ++d) x[d] = Scalar(get(d));
    return x;
  }
}

}  // namespace pystanpf

#endif
