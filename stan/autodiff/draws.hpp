// Overloads of Stan's _rng functions for a Stream. stanc's code names stan::math, so they go there.
#ifndef PYSTANPF_AUTODIFF_DRAWS_HPP
#define PYSTANPF_AUTODIFF_DRAWS_HPP

#include "vector_families.hpp"

namespace stan::math {

#define PYSTANPF_BROADCAST(name, ...)                                                    \
  pystanpf::families::broadcast(                                                         \
      #name "_rng",                                                                      \
      [&](const auto&... p) { return pystanpf::families::name(s, #name "_rng", p...); }, \
      __VA_ARGS__)
#define PYSTANPF_DRAW_1(name)                        \
  template <class A>                                 \
  auto name##_rng(const A& a, pystanpf::Stream& s) { \
    return PYSTANPF_BROADCAST(name, a);              \
  }
#define PYSTANPF_DRAW_2(name)                                    \
  template <class A, class B>                                    \
  auto name##_rng(const A& a, const B& b, pystanpf::Stream& s) { \
    return PYSTANPF_BROADCAST(name, a, b);                       \
  }
#define PYSTANPF_DRAW_3(name)                                                \
  template <class A, class B, class C>                                       \
  auto name##_rng(const A& a, const B& b, const C& c, pystanpf::Stream& s) { \
    return PYSTANPF_BROADCAST(name, a, b, c);                                \
  }

PYSTANPF_DRAW_1(bernoulli)
PYSTANPF_DRAW_1(bernoulli_logit)
PYSTANPF_DRAW_2(beta)
PYSTANPF_DRAW_3(beta_binomial)
PYSTANPF_DRAW_2(beta_proportion)
PYSTANPF_DRAW_2(binomial)
PYSTANPF_DRAW_2(cauchy)
PYSTANPF_DRAW_1(chi_square)
PYSTANPF_DRAW_2(discrete_range)
PYSTANPF_DRAW_2(double_exponential)
PYSTANPF_DRAW_3(exp_mod_normal)
PYSTANPF_DRAW_1(exponential)
PYSTANPF_DRAW_2(frechet)
PYSTANPF_DRAW_2(gamma)
PYSTANPF_DRAW_2(gumbel)
PYSTANPF_DRAW_1(inv_chi_square)
PYSTANPF_DRAW_2(inv_gamma)
PYSTANPF_DRAW_2(logistic)
PYSTANPF_DRAW_2(loglogistic)
PYSTANPF_DRAW_2(lognormal)
PYSTANPF_DRAW_2(neg_binomial)
PYSTANPF_DRAW_2(neg_binomial_2)
PYSTANPF_DRAW_2(neg_binomial_2_log)
PYSTANPF_DRAW_2(normal)
PYSTANPF_DRAW_2(pareto)
PYSTANPF_DRAW_3(pareto_type_2)
PYSTANPF_DRAW_1(poisson)
PYSTANPF_DRAW_1(poisson_log)
PYSTANPF_DRAW_1(rayleigh)
PYSTANPF_DRAW_2(scaled_inv_chi_square)
PYSTANPF_DRAW_3(skew_double_exponential)
PYSTANPF_DRAW_3(skew_normal)
PYSTANPF_DRAW_3(student_t)
PYSTANPF_DRAW_2(uniform)
PYSTANPF_DRAW_2(weibull)

#undef PYSTANPF_BROADCAST
#undef PYSTANPF_DRAW_1
#undef PYSTANPF_DRAW_2
#undef PYSTANPF_DRAW_3

// Stan allows to_int on data alone, but a state declared as data still arrives here as a var.
inline int to_int(const var& x) { return to_int(x.val()); }

inline double std_normal_rng(pystanpf::Stream& s) { return s.normal(); }

inline int hypergeometric_rng(int draws, int a, int b, pystanpf::Stream& s) {
  return pystanpf::families::hypergeometric(s, "hypergeometric_rng", draws, a, b);
}

template <class X, class A, class B>
auto bernoulli_logit_glm_rng(const X& x, const A& alpha, const B& beta, pystanpf::Stream& s) {
  return bernoulli_logit_rng(eval(add(alpha, multiply(x, beta))), s);
}

// Stan's own versions take some exact types, and would tie with a template. So these come twice.
#define PYSTANPF_CALL(name, ...) pystanpf::families::name(s, #name "_rng", __VA_ARGS__)
#define PYSTANPF_VECTOR_DRAW(name)                                        \
  template <class A>                                                      \
  auto name##_rng(const A& a, pystanpf::Stream& s) {                      \
    return PYSTANPF_CALL(name, eval(a));                                  \
  }                                                                       \
  inline auto name##_rng(const Eigen::VectorXd& a, pystanpf::Stream& s) { \
    return PYSTANPF_CALL(name, a);                                        \
  }
#define PYSTANPF_MATRIX_DRAW(name)                                             \
  template <class A, class B>                                                  \
  auto name##_rng(const A& a, const B& b, pystanpf::Stream& s) {               \
    return PYSTANPF_CALL(name, eval(a), eval(b));                              \
  }                                                                            \
  template <class A>                                                           \
  auto name##_rng(const A& a, const Eigen::MatrixXd& b, pystanpf::Stream& s) { \
    return PYSTANPF_CALL(name, eval(a), b);                                    \
  }
#define PYSTANPF_STUDENT_DRAW(name)                                                       \
  template <class N, class A, class B>                                                    \
  auto name##_rng(const N& nu, const A& a, const B& b, pystanpf::Stream& s) {             \
    return PYSTANPF_CALL(name, nu, eval(a), eval(b));                                     \
  }                                                                                       \
  template <class A>                                                                      \
  auto name##_rng(double nu, const A& a, const Eigen::MatrixXd& b, pystanpf::Stream& s) { \
    return PYSTANPF_CALL(name, nu, eval(a), b);                                           \
  }
#define PYSTANPF_COUNTS_DRAW(name)                          \
  template <class A>                                        \
  auto name##_rng(const A& a, int n, pystanpf::Stream& s) { \
    return PYSTANPF_CALL(name, eval(a), n);                 \
  }
#define PYSTANPF_ORDERED_DRAW(name)                                                     \
  template <class A, class B>                                                           \
  int name##_rng(const A& eta, const B& cuts, pystanpf::Stream& s) {                    \
    return PYSTANPF_CALL(name, eta, eval(cuts));                                        \
  }                                                                                     \
  inline int name##_rng(double eta, const Eigen::VectorXd& cuts, pystanpf::Stream& s) { \
    return PYSTANPF_CALL(name, eta, cuts);                                              \
  }

PYSTANPF_VECTOR_DRAW(categorical)
PYSTANPF_VECTOR_DRAW(categorical_logit)
PYSTANPF_VECTOR_DRAW(dirichlet)
PYSTANPF_MATRIX_DRAW(multi_normal)
PYSTANPF_MATRIX_DRAW(multi_normal_cholesky)
PYSTANPF_STUDENT_DRAW(multi_student_t)
PYSTANPF_STUDENT_DRAW(multi_student_t_cholesky)
PYSTANPF_COUNTS_DRAW(dirichlet_multinomial)
PYSTANPF_COUNTS_DRAW(multinomial)
PYSTANPF_COUNTS_DRAW(multinomial_logit)
PYSTANPF_ORDERED_DRAW(ordered_logistic)
PYSTANPF_ORDERED_DRAW(ordered_probit)

inline auto dirichlet_multinomial_rng(const Eigen::VectorXd& a, int n, pystanpf::Stream& s) {
  return PYSTANPF_CALL(dirichlet_multinomial, a, n);
}

#undef PYSTANPF_CALL
#undef PYSTANPF_VECTOR_DRAW
#undef PYSTANPF_MATRIX_DRAW
#undef PYSTANPF_STUDENT_DRAW
#undef PYSTANPF_COUNTS_DRAW
#undef PYSTANPF_ORDERED_DRAW

}  // namespace stan::math

#endif
