// Overloads of Stan's _rng functions for a Stream. stanc's code names stan::math, so they go there.
#ifndef PYSTANPF_AUTODIFF_DRAWS_HPP
#define PYSTANPF_AUTODIFF_DRAWS_HPP

#include "families.hpp"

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

inline double std_normal_rng(pystanpf::Stream& s) { return s.normal(); }

// One component at a time, each given the earlier ones, so that a singular factor is no obstacle.
template <class Mean, class Factor>
auto multi_normal_cholesky_rng(const Mean& mean, const Factor& factor, pystanpf::Stream& s) {
  using T = return_type_t<Mean, Factor>;
  using Vector = Eigen::Matrix<T, Eigen::Dynamic, 1>;
  const char* f = "multi_normal_cholesky_rng";
  const auto& l = to_ref(factor);
  if constexpr (is_std_vector<Mean>::value) {
    std::vector<Vector> out;
    for (const auto& one : mean) out.push_back(multi_normal_cholesky_rng(one, l, s));
    return out;
  } else {
    const auto& mu = to_ref(mean);
    check_square(f, "Cholesky factor", l);
    check_size_match(f, "Size of location parameter", mu.size(), "rows of factor", l.rows());
    check_lower_triangular(f, "Cholesky factor", value_of(l));
    Vector x(mu.size()), e(mu.size());
    for (Eigen::Index i = 0; i < mu.size(); ++i) {
      T centre = mu[i];
      for (Eigen::Index j = 0; j < i; ++j) centre += l(i, j) * e[j];
      const double z = s.normal();
      x[i] = pystanpf::families::shift_scale(s, f, centre, l(i, i), z,
                                             pystanpf::families::standard_normal);
      e[i] = s.holds() && l(i, i) > 0 ? (x[i] - centre) / l(i, i) : T(z);
    }
    return x;
  }
}

template <class Mean, class Covariance>
auto multi_normal_rng(const Mean& mean, const Covariance& covariance, pystanpf::Stream& s) {
  return multi_normal_cholesky_rng(mean, cholesky_decompose(covariance).eval(), s);
}

template <class Simplex>
int categorical_rng(const Simplex& simplex, pystanpf::Stream& s) {
  const auto& p = to_ref(simplex);
  check_simplex("categorical_rng", "Probabilities parameter", value_of(p));
  const double u = s.uniform_for_count();
  int chosen = 0;
  double below = 0;
  for (int k = 0; k < p.size(); below += value_of(p[k++])) {
    if (below < u && p[k] > 0) chosen = k;
  }
  return 1 + s.settle(chosen, [&](int k) { return log(p[k]); });
}

template <class Logits>
int categorical_logit_rng(const Logits& logits, pystanpf::Stream& s) {
  return categorical_rng(softmax(logits).eval(), s);
}

template <class Simplex>
std::vector<int> multinomial_rng(const Simplex& simplex, int n, pystanpf::Stream& s) {
  const auto& p = to_ref(simplex);
  check_simplex("multinomial_rng", "Probabilities parameter", value_of(p));
  std::vector<int> counts(p.size());
  for (Eigen::Index k = 0; k < p.size(); n -= counts[k++]) {
    const auto rest = sum(p.tail(p.size() - k));
    counts[k] =
        pystanpf::families::binomial(s, "multinomial_rng", n, rest > 0 ? p[k] / rest : rest);
  }
  return counts;
}

template <class Shapes>
auto dirichlet_rng(const Shapes& shapes, pystanpf::Stream& s) {
  plain_type_t<Shapes> logs = shapes;
  for (Eigen::Index k = 0; k < logs.size(); ++k) {
    logs[k] = pystanpf::families::log_of_gamma(s, "dirichlet_rng", logs[k], 1.0);
  }
  return softmax(logs).eval();
}

// Stan's own versions take these exact types, so the templates above would only tie with them.
template <class Mean>
auto multi_normal_cholesky_rng(const Mean& mean, const Eigen::MatrixXd& l, pystanpf::Stream& s) {
  return multi_normal_cholesky_rng(mean, l.block(0, 0, l.rows(), l.cols()), s);
}
template <class Mean>
auto multi_normal_rng(const Mean& mean, const Eigen::MatrixXd& sigma, pystanpf::Stream& s) {
  return multi_normal_cholesky_rng(mean, cholesky_decompose(sigma), s);
}
inline int categorical_rng(const Eigen::VectorXd& p, pystanpf::Stream& s) {
  return categorical_rng<Eigen::VectorXd>(p, s);
}
inline int categorical_logit_rng(const Eigen::VectorXd& logits, pystanpf::Stream& s) {
  return categorical_rng(softmax(logits), s);
}
inline Eigen::VectorXd dirichlet_rng(const Eigen::VectorXd& shapes, pystanpf::Stream& s) {
  return dirichlet_rng<Eigen::VectorXd>(shapes, s);
}

}  // namespace stan::math

#endif
