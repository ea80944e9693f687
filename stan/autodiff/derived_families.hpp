// Draws that are made of the basic ones, as in the rows of the compiler's families.py.
#ifndef PYSTANPF_AUTODIFF_DERIVED_FAMILIES_HPP
#define PYSTANPF_AUTODIFF_DERIVED_FAMILIES_HPP

#include "families.hpp"

namespace pystanpf::families {

template <class... T>
void check_positive(Name f, const T&... x) {
  (sm::check_positive_finite(f, "A shape or scale parameter", x), ...);
}

template <class A>
auto inv_chi_square(Stream& s, Name f, const A& nu) {
  check_positive(f, nu);
  return inv_gamma(s, f, 0.5 * nu, 0.5);
}
template <class A, class B>
auto scaled_inv_chi_square(Stream& s, Name f, const A& nu, const B& scale) {
  check_positive(f, nu, scale);
  return inv_gamma(s, f, 0.5 * nu, 0.5 * nu * scale * scale);
}
template <class A, class B>
auto frechet(Stream& s, Name f, const A& shape, const B& scale) {
  check_positive(f, shape, scale);
  return 1.0 / weibull(s, f, shape, 1.0 / scale);
}
template <class A>
auto rayleigh(Stream& s, Name f, const A& sigma) {
  check_positive(f, sigma);
  return weibull(s, f, 2.0, std::sqrt(2.0) * sigma);
}
template <class A, class B>
auto loglogistic(Stream& s, Name f, const A& scale, const B& shape) {
  check_positive(f, scale, shape);
  return sm::exp(logistic(s, f, sm::log(scale), 1.0 / shape));
}
template <class A, class B>
auto pareto(Stream& s, Name f, const A& least, const B& shape) {
  check_positive(f, least, shape);
  return least * sm::exp(exponential(s, f, shape));
}
template <class A, class B, class C>
auto pareto_type_2(Stream& s, Name f, const A& mu, const B& scale, const C& shape) {
  sm::check_finite(f, "Location parameter", mu);
  check_positive(f, scale, shape);
  return mu + scale * sm::expm1(exponential(s, f, shape));
}
template <class A, class B, class C>
auto exp_mod_normal(Stream& s, Name f, const A& mu, const B& sigma, const C& rate) {
  check_positive(f, sigma, rate);
  const auto first = normal(s, f, mu, sigma);
  return first + exponential(s, f, rate);
}
template <class A, class B, class C>
auto skew_normal(Stream& s, Name f, const A& xi, const B& omega, const C& alpha) {
  sm::check_finite(f, "Shape parameter", alpha);
  check_positive(f, omega);
  const auto narrow = omega * sm::inv_sqrt(1.0 + alpha * alpha);
  const double half = std::fabs(s.normal());
  return normal(s, f, xi + narrow * alpha * half, narrow);
}
template <class A, class B, class C>
auto skew_double_exponential(Stream& s, Name f, const A& mu, const B& sigma, const C& tau) {
  sm::check_finite(f, "Location parameter", mu);
  check_positive(f, sigma, tau, 1 - tau);
  const auto up = exponential(s, f, 2.0 * tau / sigma);
  return mu + up - exponential(s, f, 2.0 * (1 - tau) / sigma);
}

inline int discrete_range(Stream& s, Name f, int low, int high) {
  sm::check_greater_or_equal(f, "Upper bound parameter", high, low);
  return int(low + std::floor(s.uniform_for_count() * (1.0 + high - low)));
}
inline int hypergeometric(Stream& s, Name f, int draws, int a, int b) {
  sm::check_nonnegative(f, "Each count", std::min({draws, a, b}));
  sm::check_less_or_equal(f, "Draws parameter", draws, 1.0 * a + b);
  return int(hypergeometric_quantile(s.uniform_for_count(), draws, a, b)[0]);
}

}  // namespace pystanpf::families

#endif
