// Draws whose parameters are a whole vector, as sequences of the scalar ones.
#ifndef PYSTANPF_AUTODIFF_VECTOR_FAMILIES_HPP
#define PYSTANPF_AUTODIFF_VECTOR_FAMILIES_HPP

#include <vector>

#include "derived_families.hpp"

namespace pystanpf::families {

// One component at a time, each given the earlier ones, so that a singular factor is no obstacle.
template <class Mean, class Factor>
auto multi_normal_cholesky(Stream& s, Name f, const Mean& mu, const Factor& l) {
  using T = stan::return_type_t<Mean, Factor>;
  using Vector = Eigen::Matrix<T, Eigen::Dynamic, 1>;
  if constexpr (stan::is_std_vector<Mean>::value) {
    std::vector<Vector> out;
    for (const auto& one : mu) out.push_back(multi_normal_cholesky(s, f, one, l));
    return out;
  } else {
    sm::check_square(f, "Cholesky factor", l);
    sm::check_size_match(f, "Size of location parameter", mu.size(), "rows of factor", l.rows());
    sm::check_lower_triangular(f, "Cholesky factor", sm::value_of(l));
    Vector x(mu.size()), e(mu.size());
    for (Index i = 0; i < mu.size(); ++i) {
      T centre = mu[i];
      for (Index j = 0; j < i; ++j) centre += l(i, j) * e[j];
      const double z = s.normal();
      x[i] = shift_scale(s, f, centre, l(i, i), z, standard_normal);
      e[i] = s.holds() && l(i, i) > 0 ? (x[i] - centre) / l(i, i) : T(z);
    }
    return x;
  }
}

template <class Mean, class Covariance>
auto multi_normal(Stream& s, Name f, const Mean& mu, const Covariance& covariance) {
  return multi_normal_cholesky(s, f, mu, sm::cholesky_decompose(covariance).eval());
}

template <class A, class Mean, class Factor>
auto multi_student_t_cholesky(Stream& s, Name f, const A& nu, const Mean& mu, const Factor& l) {
  if constexpr (stan::is_std_vector<Mean>::value) {
    std::vector<decltype(multi_student_t_cholesky(s, f, nu, mu[0], l))> out;
    for (const auto& one : mu) out.push_back(multi_student_t_cholesky(s, f, nu, one, l));
    return out;
  } else {
    check_positive(f, nu);
    const auto scale = sm::sqrt(inv_gamma(s, f, 0.5 * nu, 0.5 * nu));
    return multi_normal_cholesky(s, f, mu, sm::eval(sm::multiply(l, scale)));
  }
}

template <class A, class Mean, class Scale>
auto multi_student_t(Stream& s, Name f, const A& nu, const Mean& mu, const Scale& scale) {
  return multi_student_t_cholesky(s, f, nu, mu, sm::cholesky_decompose(scale).eval());
}

template <class Simplex>
int categorical(Stream& s, Name f, const Simplex& p) {
  sm::check_simplex(f, "Probabilities parameter", sm::value_of(p));
  const double u = s.uniform_for_count();
  int chosen = 0;
  double below = 0;
  for (int k = 0; k < p.size(); below += sm::value_of(p[k++])) {
    if (below < u && p[k] > 0) chosen = k;
  }
  return 1 + s.settle(chosen, [&](int k) { return sm::log(p[k]); });
}

template <class Logits>
int categorical_logit(Stream& s, Name f, const Logits& logits) {
  return categorical(s, f, sm::softmax(logits).eval());
}

template <class Simplex>
std::vector<int> multinomial(Stream& s, Name f, const Simplex& p, int n) {
  sm::check_simplex(f, "Probabilities parameter", sm::value_of(p));
  std::vector<int> counts(p.size());
  for (Index k = 0; k < p.size(); n -= counts[k++]) {
    const auto rest = sm::sum(p.tail(p.size() - k));
    counts[k] = binomial(s, f, n, rest > 0 ? p[k] / rest : rest);
  }
  return counts;
}

template <class Shapes>
Shapes dirichlet(Stream& s, Name f, Shapes shapes) {
  sm::check_positive(f, "Sum of the shapes", sm::sum(sm::value_of(shapes)));
  for (Index k = 0; k < shapes.size(); ++k) shapes[k] = log_of_gamma(s, f, shapes[k], 1.0);
  return sm::softmax(shapes);
}

template <class Logits>
std::vector<int> multinomial_logit(Stream& s, Name f, const Logits& logits, int n) {
  return multinomial(s, f, sm::softmax(logits).eval(), n);
}

template <class Shapes>
std::vector<int> dirichlet_multinomial(Stream& s, Name f, const Shapes& shapes, int n) {
  return multinomial(s, f, dirichlet(s, f, shapes), n);
}

// `below` is a symmetric distribution function. Each chance comes from its nearer tail.
template <class A, class Cuts, class Cdf>
int ordered(Stream& s, Name f, const A& eta, const Cuts& cuts, Cdf below) {
  sm::check_finite(f, "Location parameter", eta);
  sm::check_finite(f, "Cut points", cuts);
  sm::check_ordered(f, "Cut points", sm::value_of(cuts));
  const Index n = cuts.size();
  Eigen::Matrix<stan::return_type_t<A, Cuts>, Eigen::Dynamic, 1> chances(n + 1);
  for (Index k = 0; k <= n; ++k) {
    const bool flip = k == n || (k > 0 && cuts[k - 1] > eta);
    chances[k] = flip ? below(eta - cuts[k - 1]) : below(cuts[k] - eta);
    if (k > 0 && k < n) chances[k] -= flip ? below(eta - cuts[k]) : below(cuts[k - 1] - eta);
  }
  return categorical(s, f, chances);
}
template <class A, class Cuts>
int ordered_logistic(Stream& s, Name f, const A& eta, const Cuts& cuts) {
  return ordered(s, f, eta, cuts, [](const auto& z) { return sm::inv_logit(z); });
}
template <class A, class Cuts>
int ordered_probit(Stream& s, Name f, const A& eta, const Cuts& cuts) {
  return ordered(s, f, eta, cuts, [](const auto& z) { return sm::Phi(z); });
}

}  // namespace pystanpf::families

#endif
