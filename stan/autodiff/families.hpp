// One scalar draw from each family, as a differentiable function of its parameters and the noise.
//
// These mirror the compiler's draws, slot for slot. They check parameters as Stan does, except
// that one at the edge of its range gives the limiting draw: killing such a particle would change
// the likelihood of, say, an epidemic that has died out. A limit uses up its noise like any draw.
#ifndef PYSTANPF_AUTODIFF_FAMILIES_HPP
#define PYSTANPF_AUTODIFF_FAMILIES_HPP

#include "densities.hpp"
#include "stream.hpp"

namespace pystanpf::families {

namespace sm = stan::math;
using Name = const char*;

template <class T>
void check_scale(Name f, const char* what, const T& x) {
  sm::check_nonnegative(f, what, x);
  sm::check_finite(f, what, x);
}

// mu + sigma * e, where `standard` is the log-density of e.
template <class A, class B, class E, class Density>
auto shift_scale(Stream& s, Name f, const A& mu, const B& sigma, const E& e, Density standard) {
  sm::check_finite(f, "Location parameter", mu);
  check_scale(f, "Scale parameter", sigma);
  const stan::return_type_t<A, B, E> x = mu + sigma * e;
  if (sigma == 0) return x;
  return s.settle(x, [&](double v) { return standard((v - mu) / sigma) - sm::log(sigma); });
}

inline constexpr auto standard_normal = [](const auto& z) { return -0.5 * z * z; };

template <class A, class B>
auto normal(Stream& s, Name f, const A& mu, const B& sigma) {
  return shift_scale(s, f, mu, sigma, s.normal(), standard_normal);
}
template <class A, class B>
stan::return_type_t<A, B> lognormal(Stream& s, Name f, const A& mu, const B& sigma) {
  if (mu == -kInfinity) return normal(s, f, 0.0, sigma), 0.0;
  return sm::exp(normal(s, f, mu, sigma));
}
template <class A, class B>
auto logistic(Stream& s, Name f, const A& mu, const B& sigma) {
  return shift_scale(s, f, mu, sigma, sm::logit(s.uniform()),
                     [](const auto& z) { return -z - 2 * sm::log1p_exp(-z); });
}
template <class A, class B>
auto cauchy(Stream& s, Name f, const A& mu, const B& sigma) {
  return shift_scale(s, f, mu, sigma, std::tan(sm::pi() * (s.uniform() - 0.5)),
                     [](const auto& z) { return -sm::log1p(z * z); });
}
template <class A, class B>
auto double_exponential(Stream& s, Name f, const A& mu, const B& sigma) {
  const double u = s.uniform();
  return shift_scale(s, f, mu, sigma, u < 0.5 ? std::log(2 * u) : -std::log(2 - 2 * u),
                     [](const auto& z) { return -sm::fabs(z); });
}
template <class A, class B>
auto gumbel(Stream& s, Name f, const A& mu, const B& beta) {
  return shift_scale(s, f, mu, beta, -std::log(-std::log(s.uniform())),
                     [](const auto& z) { return -z - sm::exp(-z); });
}
template <class A, class B, class C>
auto student_t(Stream& s, Name f, const A& nu, const B& mu, const C& sigma) {
  sm::check_positive_finite(f, "Degrees of freedom parameter", nu);
  const double z = s.normal();
  const auto e = z * sm::exp(0.5 * (sm::log(0.5 * nu) - s.log_gamma(0.5 * nu)));
  return shift_scale(s, f, mu, sigma, e,
                     [&](const auto& v) { return sm::student_t_lpdf<false>(v, nu, 0, 1); });
}

// Its support moves with its parameters, so Fisher's identity does not apply: it is never held.
template <class A, class B>
auto uniform(Stream& s, Name f, const A& low, const B& high) {
  sm::check_finite(f, "Lower bound parameter", low);
  check_scale(f, "Upper minus lower bound", high - low);
  return low + (high - low) * s.uniform();
}

// The logarithm of a Gamma(shape, 1) draw divided by `rate`.
template <class A, class B>
stan::return_type_t<A, B> log_of_gamma(Stream& s, Name f, const A& shape, const B& rate) {
  check_scale(f, "Shape parameter", shape);
  sm::check_nonnegative(f, "Inverse scale parameter", rate);
  if (rate == 0) sm::check_positive(f, "Shape parameter", shape);
  if (shape == 0 || rate == kInfinity) return s.uniform(), -kInfinity;
  if (rate == 0) return s.uniform(), kInfinity;
  return s.settle(s.log_gamma(1.0 * shape) - sm::log(rate), [&](double v) {
    return shape * (v + sm::log(rate)) - rate * std::exp(v) - sm::lgamma(shape);
  });
}
template <class A, class B>
auto gamma(Stream& s, Name f, const A& shape, const B& rate) {
  return sm::exp(log_of_gamma(s, f, shape, rate));
}
template <class A, class B>
auto inv_gamma(Stream& s, Name f, const A& shape, const B& scale) {
  return sm::exp(-log_of_gamma(s, f, shape, scale));
}
template <class A>
auto chi_square(Stream& s, Name f, const A& nu) {
  return gamma(s, f, 0.5 * nu, 0.5);
}
template <class A>
stan::return_type_t<A> exponential(Stream& s, Name f, const A& rate) {
  sm::check_nonnegative(f, "Inverse scale parameter", rate);
  if (rate == 0 || rate == kInfinity) return s.uniform(), rate == 0 ? kInfinity : 0.0;
  return s.settle(-std::log1p(-s.uniform()) / rate,
                  [&](double v) { return sm::log(rate) - rate * v; });
}
template <class A, class B>
stan::return_type_t<A, B> weibull(Stream& s, Name f, const A& shape, const B& scale) {
  sm::check_positive_finite(f, "Shape parameter", shape);
  sm::check_nonnegative(f, "Scale parameter", scale);
  if (scale == 0 || scale == kInfinity) return s.uniform(), sm::value_of(scale);
  return s.settle(scale * sm::exp(std::log(-std::log1p(-s.uniform())) / shape),
                  [&](double v) { return sm::weibull_lpdf<false>(v, shape, scale); });
}
template <class A, class B>
stan::return_type_t<A, B> beta(Stream& s, Name f, const A& a, const B& b) {
  check_scale(f, "First shape parameter", a);
  check_scale(f, "Second shape parameter", b);
  if (a == 0) sm::check_positive(f, "Second shape parameter", b);
  if (a == 0 || b == 0) return s.uniform(), s.uniform(), a == 0 ? 0.0 : 1.0;
  const auto first = s.log_gamma(1.0 * a);
  return sm::inv_logit(s.settle(first - s.log_gamma(1.0 * b), [&](double v) {
    return -a * sm::log1p_exp(-v) - b * sm::log1p_exp(v) - sm::lbeta(a, b);
  }));
}
template <class A, class B>
auto beta_proportion(Stream& s, Name f, const A& mu, const B& kappa) {
  sm::check_positive(f, "Precision parameter", kappa);
  return beta(s, f, mu * kappa, (1 - mu) * kappa);
}

template <class A>
int bernoulli(Stream& s, Name f, const A& p) {
  sm::check_bounded(f, "Probability parameter", sm::value_of(p), 0, 1);
  return s.settle(int(s.uniform_for_count() > 1 - sm::value_of(p)),
                  [&](int k) { return k ? sm::log(p) : sm::log1m(p); });
}
template <class A>
int bernoulli_logit(Stream& s, Name f, const A& alpha) {
  return bernoulli(s, f, sm::inv_logit(alpha));
}
template <class A>
int binomial(Stream& s, Name f, int n, const A& p) {
  sm::check_nonnegative(f, "Population size parameter", n);
  sm::check_bounded(f, "Probability parameter", sm::value_of(p), 0, 1);
  const int count = binomial_quantile(s.uniform_for_count(), n, sm::value_of(p))[0];
  return s.settle(count, [&](int k) { return sm::binomial_lpmf<false>(k, n, p); });
}

inline constexpr double kLargestRate = 0x1p30;

template <class A>
int poisson(Stream& s, Name f, const A& rate) {
  sm::check_nonnegative(f, "Rate parameter", rate);
  sm::check_less(f, "Rate parameter", rate, kLargestRate);
  return s.settle(int(poisson_quantile(s.uniform_for_count(), sm::value_of(rate))[0]),
                  [&](int k) { return k ? k * sm::log(rate) - rate : -1.0 * rate; });
}
template <class A>
int poisson_log(Stream& s, Name f, const A& alpha) {
  return poisson(s, f, sm::exp(alpha));
}
template <class A, class B>
int neg_binomial_2(Stream& s, Name f, const A& mu, const B& phi) {
  sm::check_nonnegative(f, "Location parameter", mu);
  sm::check_less(f, "Location parameter", mu, kLargestRate);
  sm::check_nonnegative(f, "Precision parameter", phi);
  const double count =
      neg_binomial_quantile(s.uniform_for_count(), sm::value_of(mu), sm::value_of(phi))[0];
  sm::check_less(f, "Draw", count, 2 * kLargestRate);
  return s.settle(int(count), [&](int k) -> stan::return_type_t<A, B> {
    using Family = densities::neg_binomial_2;
    if (Family::at_limit(k, sm::value_of(mu), sm::value_of(phi))) return Family::limit(k, mu, phi);
    return sm::neg_binomial_2_lpmf<false>(k, mu, phi);
  });
}
template <class A, class B>
int neg_binomial_2_log(Stream& s, Name f, const A& eta, const B& phi) {
  return neg_binomial_2(s, f, sm::exp(eta), phi);
}
template <class A, class B>
int neg_binomial(Stream& s, Name f, const A& alpha, const B& inverse_scale) {
  sm::check_positive(f, "Inverse scale parameter", inverse_scale);
  return neg_binomial_2(s, f, 1.0 * alpha / inverse_scale, alpha);
}
template <class A, class B>
int beta_binomial(Stream& s, Name f, int n, const A& a, const B& b) {
  return binomial(s, f, n, beta(s, f, a, b));
}

// One call of `draw` if every argument is a scalar, and otherwise an array of them.
template <class Draw, class... Args>
auto broadcast(Name f, Draw draw, const Args&... args) {
  if constexpr ((stan::is_stan_scalar<Args>::value && ...)) {
    return draw(args...);
  } else {
    const auto each = [&](const auto&... plain) {
      Index size = -1;
      const auto match = [&](const auto& x) {
        if constexpr (!stan::is_stan_scalar<decltype(x)>::value) {
          if (size >= 0) sm::check_size_match(f, "one argument", size, "another", x.size());
          size = x.size();
        }
      };
      (match(plain), ...);
      const auto item = [](const auto& x, Index i) {
        if constexpr (stan::is_stan_scalar<decltype(x)>::value) {
          return x;
        } else {
          return x[i];
        }
      };
      std::vector<decltype(draw(item(plain, 0)...))> out;
      for (Index i = 0; i < size; ++i) out.push_back(draw(item(plain, i)...));
      return out;
    };
    return each(sm::eval(args)...);
  }
}

}  // namespace pystanpf::families

#endif
