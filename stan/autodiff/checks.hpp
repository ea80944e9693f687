// Mends the Stan Math functions that take an invalid argument, or mistreat a valid one, so that
// they agree with the compiled kernel.
//
// As in limits.hpp, macros rename the Stan functions in stanc's code.
#ifndef PYSTANPF_AUTODIFF_CHECKS_HPP
#define PYSTANPF_AUTODIFF_CHECKS_HPP

#include <stan/model/model_header.hpp>
#include <stdexcept>

#include "../text.hpp"

namespace pystanpf::checks {

// Adds up term(y, a, b, ...) over the elements. A scalar stands for all of them.
template <class Term, class... Args>
stan::return_type_t<Args...> summed(const char* name, Term term, const Args&... args) {
  if (stan::math::size_zero(args...)) return 0;
  const std::size_t size = stan::math::max_size(args...);
  (stan::math::check_consistent_size(name, "An argument", args, size), ...);
  stan::return_type_t<Args...> total = 0;
  for (std::size_t i = 0; i < size; ++i) total += term(stan::scalar_seq_view<Args>(args)[i]...);
  return total;
}

}  // namespace pystanpf::checks

namespace stan::math {

// The declaration makes the name a template even where a build leaves out Stan's own. The name
// comes in two halves, since a build includes the header of every function that it sees named.
#define PYSTANPF_DECLARE(stem, ending) \
  template <bool>                      \
  void stem##ending();
#define PYSTANPF_JOIN(stem, ending) stem##ending
PYSTANPF_DECLARE(multi_normal_cholesky, _lpdf)
PYSTANPF_DECLARE(log_determinant, _spd)
PYSTANPF_DECLARE(matrix_exp, _multiply)

template <bool Propto = false, class Y, class Mean, class Factor>
auto multi_normal_cholesky_lpdf_checked(const Y& y, const Mean& mu, const Factor& factor) {
  const auto& l = to_ref(factor);
  check_square("multi_normal_cholesky_lpdf", "Cholesky factor", l);
  check_cholesky_factor("multi_normal_cholesky_lpdf", "Cholesky factor", value_of(l));
  return PYSTANPF_JOIN(multi_normal_cholesky, _lpdf)<Propto>(y, mu, l);
}

template <class Matrix>
auto log_determinant_spd_checked(const Matrix& matrix) {
  const auto& m = to_ref(matrix);
  if (m.size() > 0) check_pos_definite("log_determinant_spd", "Matrix", value_of(m));
  return PYSTANPF_JOIN(log_determinant, _spd)(m);
}

// Stan's own divides an integer by zero if the exponent holds a NaN.
template <class A, class B>
auto matrix_exp_multiply_checked(const A& a, const B& b) {
  const auto& exponent = to_ref(a);
  check_finite("matrix_exp_multiply", "A", value_of(exponent));
  return eval(PYSTANPF_JOIN(matrix_exp, _multiply)(exponent, b));
}

template <class T, class A, class B>
auto scale_matrix_exp_multiply_checked(const T& t, const A& a, const B& b) {
  return matrix_exp_multiply_checked(eval(multiply(t, a)), b);
}

// Stan's own put no mass below a point that is above the upper bound.
template <bool Upper, class Y, class A, class B>
return_type_t<Y, A, B> uniform_log_tail(const char* name, const Y& y, const A& low, const B& high) {
  check_not_nan(name, "Random variable", y);
  check_finite(name, "Lower bound parameter", low);
  check_finite(name, "Upper bound parameter", high);
  check_greater(name, "Upper bound parameter", high, low);
  if (y <= low) return Upper ? 0 : NEGATIVE_INFTY;
  if (y >= high) return Upper ? NEGATIVE_INFTY : 0;
  return Upper ? log((1.0 * high - y) / (1.0 * high - low))
               : log((1.0 * y - low) / (1.0 * high - low));
}

// Stan's own reject a negative point, whatever the location.
template <bool Upper, class Y, class M, class S, class A>
return_type_t<Y, M, S, A> pareto_type_2_log_tail(const char* name, const Y& y, const M& mu,
                                                 const S& scale, const A& shape) {
  check_finite(name, "Location parameter", mu);
  check_greater_or_equal(name, "Random variable", y, mu);
  check_positive_finite(name, "Scale parameter", scale);
  check_positive_finite(name, "Shape parameter", shape);
  const return_type_t<Y, M, S, A> above = -1.0 * shape * log1p((1.0 * y - mu) / scale);
  return Upper ? above : log1m_exp(above);
}

#define PYSTANPF_TAIL(family, form, upper, finish)                               \
  template <class... Args>                                                       \
  auto family##form##_checked(const Args&... args) {                             \
    const auto term = [](const auto&... a) {                                     \
      return family##_log_tail<upper>(#family #form, a...);                      \
    };                                                                           \
    return finish(pystanpf::checks::summed(#family #form, term, eval(args)...)); \
  }
#define PYSTANPF_TAILS(family)            \
  PYSTANPF_TAIL(family, _cdf, false, exp) \
  PYSTANPF_TAIL(family, _lcdf, false, )   \
  PYSTANPF_TAIL(family, _lccdf, true, )
PYSTANPF_TAILS(uniform)
PYSTANPF_TAILS(pareto_type_2)

#undef PYSTANPF_TAILS
#undef PYSTANPF_TAIL
#undef PYSTANPF_DECLARE
#undef PYSTANPF_JOIN

// Stan's own takes a wrong index for an invalid argument, which would only drop the particle.
template <class Container>
auto segment_checked(const Container& x, int first, int count) {
  if (first < 1 || first > int(x.size()) || count < 0 || count > int(x.size()) - first + 1) {
    throw std::out_of_range(pystanpf::text("segment: ", count, " entries from index ", first,
                                           " are out of range for the size ", x.size(), "."));
  }
  return eval(segment(x, first, count));
}

}  // namespace stan::math

#define log_determinant_spd(...) log_determinant_spd_checked(__VA_ARGS__)
#define matrix_exp_multiply(...) matrix_exp_multiply_checked(__VA_ARGS__)
#define multi_normal_cholesky_lpdf multi_normal_cholesky_lpdf_checked
#define pareto_type_2_cdf pareto_type_2_cdf_checked
#define pareto_type_2_lccdf pareto_type_2_lccdf_checked
#define pareto_type_2_lcdf pareto_type_2_lcdf_checked
#define scale_matrix_exp_multiply(...) scale_matrix_exp_multiply_checked(__VA_ARGS__)
#define segment(...) segment_checked(__VA_ARGS__)
#define uniform_cdf uniform_cdf_checked
#define uniform_lccdf uniform_lccdf_checked
#define uniform_lcdf uniform_lcdf_checked

#endif
