// The densities of counts, continued to the limits of their parameters, where Stan's own reject or
// have a gradient of NaN. These mirror the compiler's. Away from a limit they are Stan's own.
#ifndef PYSTANPF_AUTODIFF_DENSITIES_HPP
#define PYSTANPF_AUTODIFF_DENSITIES_HPP

#include <stan/math/rev.hpp>

#include "../simd/array.hpp"

namespace pystanpf::densities {

namespace sm = stan::math;

inline double point_mass(int k, int at = 0) { return k == at ? 0 : -kInfinity; }

// A family says whether valid scalars are `at_limit`, and gives the log-density there.
struct poisson {
  static bool at_limit(int k, double rate) { return k >= 0 && rate == 0; }
  template <class A>
  static stan::return_type_t<A> limit(int k, const A& rate) {
    return point_mass(k) - rate;
  }
};

struct poisson_log {
  static bool at_limit(int k, double alpha) { return k >= 0 && alpha == -kInfinity; }
  template <class A>
  static double limit(int k, const A&) {
    return point_mass(k);
  }
};

struct neg_binomial_2 {
  static bool at_limit(int k, double mu, double phi) {
    return k >= 0 && mu >= 0 && mu < kInfinity && phi >= 0 &&
           (mu == 0 || phi == 0 || phi == kInfinity);
  }
  template <class A, class B>
  static stan::return_type_t<A> limit(int k, const A& mu, const B& phi) {
    if (phi == 0) return point_mass(k);
    return mu == 0 ? poisson::limit(k, mu) : sm::poisson_lpmf<false>(k, mu);
  }
};

struct neg_binomial_2_log {
  static bool at_limit(int k, double eta, double phi) {
    return k >= 0 && eta < kInfinity && phi >= 0 &&
           (eta == -kInfinity || phi == 0 || phi == kInfinity);
  }
  template <class A, class B>
  static stan::return_type_t<A> limit(int k, const A& eta, const B& phi) {
    if (phi == 0 || eta == -kInfinity) return point_mass(k);
    return sm::poisson_log_lpmf<false>(k, eta);
  }
};

struct neg_binomial {
  static bool at_limit(int k, double alpha, double beta) {
    return k >= 0 && alpha >= 0 && alpha < kInfinity && beta > 0 &&
           (alpha == 0 || beta == kInfinity);
  }
  template <class A, class B>
  static double limit(int k, const A&, const B&) {
    return point_mass(k);
  }
};

// More successes than trials have probability zero: the trials are often a particle's state.
struct binomial {
  static bool at_limit(int k, int n, double p) { return k > n && n >= 0 && p >= 0 && p <= 1; }
  template <class A>
  static double limit(int, int, const A&) {
    return -kInfinity;
  }
};

struct binomial_logit {
  static bool at_limit(int k, int n, double alpha) {
    return k >= 0 && n >= 0 && !std::isnan(alpha) && (k > n || std::isinf(alpha));
  }
  template <class A>
  static double limit(int k, int n, const A& alpha) {
    return point_mass(k, alpha > 0 ? n : 0);
  }
};

struct beta_binomial {
  static bool at_limit(int, int n, double a, double b) {
    return n >= 0 && (a == 0 || b == 0) && a + b > 0 && a + b < kInfinity;
  }
  template <class A, class B>
  static double limit(int k, int n, const A& a, const B&) {
    return point_mass(k, a == 0 ? 0 : n);
  }
};

// `usual` is Stan's density. It takes the arguments whole, unless some element is at a limit.
template <class Family, class Usual, class... Args>
stan::return_type_t<Args...> sum(Usual usual, const Args&... args) {
  const std::size_t size = std::max({std::size_t(sm::size(args))...});
  const bool sizes_agree =
      ((stan::is_stan_scalar<Args>::value || std::size_t(sm::size(args)) == size) && ...);
  const auto at_limit = [&](std::size_t i) {
    return Family::at_limit(stan::scalar_seq_view<Args>(args).val(i)...);
  };
  bool any = false;
  for (std::size_t i = 0; sizes_agree && i < size && !any; ++i) any = at_limit(i);
  if (!any) return usual(args...);

  stan::return_type_t<Args...> total = 0;
  for (std::size_t i = 0; i < size; ++i) {
    if (at_limit(i)) {
      total += Family::limit(stan::scalar_seq_view<Args>(args)[i]...);
    } else {
      total += usual(stan::scalar_seq_view<Args>(args)[i]...);
    }
  }
  return total;
}

}  // namespace pystanpf::densities

namespace stan::math {

// The declaration makes the name a template even where a build leaves out Stan's own.
#define PYSTANPF_DENSITY(name)                                                      \
  template <bool>                                                                   \
  void name##_lpmf();                                                               \
  template <bool Propto = false, class... Args>                                     \
  auto name##_lpmf_or_limit(const Args&... args) {                                  \
    return pystanpf::densities::sum<pystanpf::densities::name>(                     \
        [](const auto&... a) { return name##_lpmf<Propto>(a...); }, eval(args)...); \
  }

PYSTANPF_DENSITY(beta_binomial)
PYSTANPF_DENSITY(binomial)
PYSTANPF_DENSITY(binomial_logit)
PYSTANPF_DENSITY(neg_binomial)
PYSTANPF_DENSITY(neg_binomial_2)
PYSTANPF_DENSITY(neg_binomial_2_log)
PYSTANPF_DENSITY(poisson)
PYSTANPF_DENSITY(poisson_log)

#undef PYSTANPF_DENSITY

}  // namespace stan::math

#endif
