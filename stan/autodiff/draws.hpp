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
PYSTANPF_DRAW_2(double_exponential)
PYSTANPF_DRAW_1(exponential)
PYSTANPF_DRAW_2(gamma)
PYSTANPF_DRAW_2(gumbel)
PYSTANPF_DRAW_2(inv_gamma)
PYSTANPF_DRAW_2(logistic)
PYSTANPF_DRAW_2(lognormal)
PYSTANPF_DRAW_2(neg_binomial)
PYSTANPF_DRAW_2(neg_binomial_2)
PYSTANPF_DRAW_2(neg_binomial_2_log)
PYSTANPF_DRAW_2(normal)
PYSTANPF_DRAW_1(poisson)
PYSTANPF_DRAW_1(poisson_log)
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

// Stan's own versions take an exact Eigen type, and would tie with a template. So these come twice.
#define PYSTANPF_VECTOR_DRAW(name)                                        \
  template <class A>                                                      \
  auto name##_rng(const A& a, pystanpf::Stream& s) {                      \
    return pystanpf::families::name(s, #name "_rng", eval(a));            \
  }                                                                       \
  inline auto name##_rng(const Eigen::VectorXd& a, pystanpf::Stream& s) { \
    return pystanpf::families::name(s, #name "_rng", a);                  \
  }
#define PYSTANPF_MATRIX_DRAW(name)                                             \
  template <class A, class B>                                                  \
  auto name##_rng(const A& a, const B& b, pystanpf::Stream& s) {               \
    return pystanpf::families::name(s, #name "_rng", eval(a), eval(b));        \
  }                                                                            \
  template <class A>                                                           \
  auto name##_rng(const A& a, const Eigen::MatrixXd& b, pystanpf::Stream& s) { \
    return pystanpf::families::name(s, #name "_rng", eval(a), b);              \
  }

PYSTANPF_VECTOR_DRAW(categorical)
PYSTANPF_VECTOR_DRAW(categorical_logit)
PYSTANPF_VECTOR_DRAW(dirichlet)
PYSTANPF_MATRIX_DRAW(multi_normal)
PYSTANPF_MATRIX_DRAW(multi_normal_cholesky)

#undef PYSTANPF_VECTOR_DRAW
#undef PYSTANPF_MATRIX_DRAW

template <class A>
std::vector<int> multinomial_rng(const A& p, int n, pystanpf::Stream& s) {
  return pystanpf::families::multinomial(s, "multinomial_rng", eval(p), n);
}

}  // namespace stan::math

#endif
