// Draws whose parameters are a whole vector, as sequences of the scalar ones.
#ifndef PYSTANPF_AUTODIFF_VECTOR_FAMILIES_HPP
#define PYSTANPF_AUTODIFF_VECTOR_FAMILIES_HPP

#include <vector>

#include "families.hpp"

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

}  // namespace pystanpf::families

#endif
