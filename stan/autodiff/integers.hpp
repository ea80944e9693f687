// Integer arithmetic that stops the run where C++ would wrap round or raise a signal.
//
// Stan's int has 32 bits. pystanpf/compiler/integers.py makes stanc's code call these in place of
// its operators and of Stan's functions of the same names. On anything but integers they are those
// operators and functions. The compiled kernel's twins are in compiler/library/integers.py.
//
// They throw std::invalid_argument. A std::domain_error would only drop the particle or the
// proposal, and so cut off the large counts in silence.
#ifndef PYSTANPF_AUTODIFF_INTEGERS_HPP
#define PYSTANPF_AUTODIFF_INTEGERS_HPP

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <stan/math/rev.hpp>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

#include "../text.hpp"

namespace pystanpf::integers {

using Wide = std::int64_t;

template <class... T>
constexpr bool kWhole = (std::is_integral_v<std::decay_t<T>> && ...);
template <class T>
constexpr bool kHoldsWhole = std::is_integral_v<stan::scalar_type_t<T>>;

template <class... Parts>
[[noreturn]] __attribute__((noinline, cold)) void overflow(Parts... expression) {
  throw std::invalid_argument(text("integer overflow: ", expression...,
                                   " does not fit in an int, which ends at 2147483647. ",
                                   "Compute it in reals, as in 1.0 * a * b."));
}

template <class... Parts>
int fitted(Wide value, Parts... expression) {
  if (value != int(value)) overflow(expression...);
  return int(value);
}

inline Wide divisor(Wide a, const char* symbol, Wide b) {
  if (b == 0) throw std::invalid_argument(text("integer division by zero: ", a, symbol, b, "."));
  return b;
}

// Two ints' exact sum, difference or product fits in a Wide.
inline int whole_plus(Wide a, Wide b) { return fitted(a + b, a, " + ", b); }
inline int whole_less(Wide a, Wide b) { return fitted(a - b, a, " - ", b); }
inline int whole_times(Wide a, Wide b) { return fitted(a * b, a, " * ", b); }
inline int whole_over(Wide a, Wide b) { return fitted(a / divisor(a, " %/% ", b), a, " %/% ", b); }
inline int whole_negative(Wide a) { return fitted(-a, "-(", a, ")"); }
inline int modulus(Wide a, Wide b) { return int(a % divisor(a, " % ", b)); }

// The operators that stanc writes between scalars.
#define PYSTANPF_OPERATOR(name, symbol)                                               \
  template <class A, class B>                                                         \
  auto name(const A& a, const B& b) {                                                 \
    using stan::math::operator symbol; /* As in stanc's code, for complex numbers. */ \
    if constexpr (kWhole<A, B>) {                                                     \
      return whole_##name(a, b);                                                      \
    } else {                                                                          \
      return a symbol b;                                                              \
    }                                                                                 \
  }
PYSTANPF_OPERATOR(plus, +)
PYSTANPF_OPERATOR(less, -)
PYSTANPF_OPERATOR(times, *)
PYSTANPF_OPERATOR(over, /)
#undef PYSTANPF_OPERATOR

template <class A>
auto negative(const A& a) {
  if constexpr (kWhole<A>) {
    return whole_negative(a);
  } else {
    return -a;
  }
}

// Applies `scalar` to each number in arrays of any depth.
template <class T, class Scalar>
auto each(const T& x, Scalar scalar) {
  if constexpr (stan::is_std_vector<T>::value) {
    std::vector<decltype(each(x[0], scalar))> out;
    for (const auto& item : x) out.push_back(each(item, scalar));
    return out;
  } else {
    return scalar(x);
  }
}

template <class T>
auto whole_minus(const T& x) {
  return each(x, whole_negative);
}
template <class T>
auto whole_abs(const T& x) {
  return each(x, [](Wide n) { return n < 0 ? whole_negative(n) : int(n); });
}
inline int whole_sum(const std::vector<int>& x) {
  int total = 0;
  for (int n : x) total = whole_plus(total, n);
  return total;
}
inline int whole_prod(const std::vector<int>& x) {
  int total = 1;
  for (int n : x) total = whole_times(total, n);
  return total;
}
inline std::vector<int> whole_cumulative_sum(std::vector<int> x) {
  for (std::size_t k = 1; k < x.size(); ++k) x[k] = whole_plus(x[k - 1], x[k]);
  return x;
}

// Stan's function `name`, or `whole` if its arguments hold integers alone.
#define PYSTANPF_FUNCTION(name, whole)                      \
  template <class... Args>                                  \
  auto name(Args&&... args) {                               \
    if constexpr ((kHoldsWhole<Args> && ...)) {             \
      return whole(args...);                                \
    } else {                                                \
      return stan::math::name(std::forward<Args>(args)...); \
    }                                                       \
  }
PYSTANPF_FUNCTION(abs, whole_abs)
PYSTANPF_FUNCTION(add, whole_plus)
PYSTANPF_FUNCTION(cumulative_sum, whole_cumulative_sum)
PYSTANPF_FUNCTION(divide, whole_over)
PYSTANPF_FUNCTION(elt_divide, whole_over)
PYSTANPF_FUNCTION(elt_multiply, whole_times)
PYSTANPF_FUNCTION(minus, whole_minus)
PYSTANPF_FUNCTION(multiply, whole_times)
PYSTANPF_FUNCTION(prod, whole_prod)
PYSTANPF_FUNCTION(subtract, whole_less)
PYSTANPF_FUNCTION(sum, whole_sum)
#undef PYSTANPF_FUNCTION

// A real that is not finite is an invalid argument, as in Stan.
template <class T>
auto to_int(const T& x) {
  return each(x, [](const auto& item) {
    const double real = stan::math::value_of(item);
    stan::math::check_finite("to_int", "x", real);
    if (std::fabs(real) >= 0x1p31) overflow("to_int(", real, ")");
    return int(real);
  });
}

// Applies `scalar` to each pair of integers. One integer stands for a whole array of them.
template <class A, class B, class Scalar>
auto each_pair(const char* name, const A& a, const B& b, Scalar scalar) {
  if constexpr (kWhole<A>) {
    return each(b, [&](int k) { return scalar(a, k); });
  } else if constexpr (kWhole<B>) {
    return each(a, [&](int n) { return scalar(n, b); });
  } else {
    stan::math::check_matching_sizes(name, "a", a, "b", b);
    A out;
    for (std::size_t i = 0; i < a.size(); ++i) out.push_back(each_pair(name, a[i], b[i], scalar));
    return out;
  }
}

template <class N, class K>
auto choose(const N& all_n, const K& all_k) {
  return each_pair("choose", all_n, all_k, [](Wide n, Wide k) {
    stan::math::check_nonnegative("choose", "n", n);
    stan::math::check_nonnegative("choose", "k", k);
    int value = k <= n;
    for (Wide j = 0; j < std::min(k, n - k); ++j) {
      value = fitted(value * (n - j) / (j + 1), "choose(", n, ", ", k, ")");
    }
    return value;
  });
}

// Stan Math gives a real where the language promises an int.
#define PYSTANPF_FACTORIAL(name)                                               \
  template <class X, class N>                                                  \
  auto name(const X& all_x, const N& all_n) {                                  \
    if constexpr (kHoldsWhole<X>) {                                            \
      return each_pair(#name, all_x, all_n, [](auto x, auto n) {               \
        const double real = stan::math::name(double(x), n);                    \
        if (!(std::fabs(real) < 0x1p31)) overflow(#name "(", x, ", ", n, ")"); \
        return int(std::round(real));                                          \
      });                                                                      \
    } else {                                                                   \
      return stan::math::name(all_x, all_n);                                   \
    }                                                                          \
  }
PYSTANPF_FACTORIAL(rising_factorial)
PYSTANPF_FACTORIAL(falling_factorial)
#undef PYSTANPF_FACTORIAL

}  // namespace pystanpf::integers

#endif
