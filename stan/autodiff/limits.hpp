// Gives the whole program the limits of distributions that the filter's draws have, such as a
// Poisson of mean zero, so that a model's functions mean the same wherever they are called from.
//
// A user header cannot change stanc's code, so macros rename the Stan functions in it. Whatever
// uses those names for Stan's own versions must therefore be included first.
#ifndef PYSTANPF_AUTODIFF_LIMITS_HPP
#define PYSTANPF_AUTODIFF_LIMITS_HPP

#include <boost/random/normal_distribution.hpp>
#include <boost/random/uniform_01.hpp>
#include <stan/model/model_header.hpp>
#include <tuple>

#include "densities.hpp"
#include "draws.hpp"

namespace pystanpf::limits {

// One particle's noise, fresh from a generator. A Stream reads each slot once, and at once.
template <class Generator>
class FreshNoise final : public StepNoise {
 public:
  explicit FreshNoise(Generator& generator) : generator_(generator) { rows_ = &no_rows_; }

 private:
  const double* make_row(Kind kind, Index) override {
    do {
      value_ = kind == kNormal ? boost::random::normal_distribution<>()(generator_)
                               : boost::random::uniform_01<>()(generator_);
    } while (value_ == 0);
    return &value_;
  }

  Generator& generator_;
  double value_ = 0;
  std::vector<const double*> no_rows_;
};

// A generator that remembers whether it has been used.
template <class Generator>
struct Tracked {
  using result_type = typename Generator::result_type;
  static result_type min() { return Generator::min(); }
  static result_type max() { return Generator::max(); }
  result_type operator()() { return used = true, generator(); }

  Generator& generator;
  bool used = false;
};

// Stan's own draw, or the filter's if Stan refuses the parameters. `all` ends in the generator.
template <class Draw, class All, std::size_t... K>
auto draw(Draw rng, const All& all, std::index_sequence<K...>) {
  auto& generator = std::get<sizeof...(K)>(all);
  using Generator = std::decay_t<decltype(generator)>;
  if constexpr (std::is_same_v<Generator, Stream>) {
    return rng(generator, std::get<K>(all)...);
  } else {
    Tracked<Generator> tracked{generator};
    using Result = decltype(rng(tracked, std::get<K>(all)...));
    try {
      return rng(tracked, std::get<K>(all)...);
    } catch (const std::domain_error&) {
      if (tracked.used) throw;  // To try again after an unlucky draw would be a bias.
    }
    FreshNoise<Generator> noise(generator);
    bool discrete = true;
    Stream stream(&noise, 0, discrete);
    return Result(rng(stream, std::get<K>(all)...));
  }
}

}  // namespace pystanpf::limits

namespace stan::math {

#define PYSTANPF_DRAW(name)                                                                      \
  template <class... Args>                                                                       \
  auto name##_rng_or_limit(Args&&... args) {                                                     \
    return pystanpf::limits::draw([](auto& g, const auto&... p) { return name##_rng(p..., g); }, \
                                  std::tie(args...),                                             \
                                  std::make_index_sequence<sizeof...(Args) - 1>());              \
  }

PYSTANPF_DRAW(bernoulli_logit)
PYSTANPF_DRAW(beta)
PYSTANPF_DRAW(beta_binomial)
PYSTANPF_DRAW(beta_proportion)
PYSTANPF_DRAW(cauchy)
PYSTANPF_DRAW(chi_square)
PYSTANPF_DRAW(dirichlet)
PYSTANPF_DRAW(double_exponential)
PYSTANPF_DRAW(exponential)
PYSTANPF_DRAW(gamma)
PYSTANPF_DRAW(gumbel)
PYSTANPF_DRAW(inv_gamma)
PYSTANPF_DRAW(logistic)
PYSTANPF_DRAW(lognormal)
PYSTANPF_DRAW(multi_normal_cholesky)
PYSTANPF_DRAW(multinomial)
PYSTANPF_DRAW(neg_binomial)
PYSTANPF_DRAW(neg_binomial_2)
PYSTANPF_DRAW(neg_binomial_2_log)
PYSTANPF_DRAW(normal)
PYSTANPF_DRAW(poisson)
PYSTANPF_DRAW(poisson_log)
PYSTANPF_DRAW(student_t)
PYSTANPF_DRAW(uniform)
PYSTANPF_DRAW(weibull)

#undef PYSTANPF_DRAW

}  // namespace stan::math

#define bernoulli_logit_rng bernoulli_logit_rng_or_limit
#define beta_rng beta_rng_or_limit
#define beta_binomial_rng beta_binomial_rng_or_limit
#define beta_proportion_rng beta_proportion_rng_or_limit
#define cauchy_rng cauchy_rng_or_limit
#define chi_square_rng chi_square_rng_or_limit
#define dirichlet_rng dirichlet_rng_or_limit
#define double_exponential_rng double_exponential_rng_or_limit
#define exponential_rng exponential_rng_or_limit
#define gamma_rng gamma_rng_or_limit
#define gumbel_rng gumbel_rng_or_limit
#define inv_gamma_rng inv_gamma_rng_or_limit
#define logistic_rng logistic_rng_or_limit
#define lognormal_rng lognormal_rng_or_limit
#define multi_normal_cholesky_rng multi_normal_cholesky_rng_or_limit
#define multinomial_rng multinomial_rng_or_limit
#define neg_binomial_rng neg_binomial_rng_or_limit
#define neg_binomial_2_rng neg_binomial_2_rng_or_limit
#define neg_binomial_2_log_rng neg_binomial_2_log_rng_or_limit
#define normal_rng normal_rng_or_limit
#define poisson_rng poisson_rng_or_limit
#define poisson_log_rng poisson_log_rng_or_limit
#define student_t_rng student_t_rng_or_limit
#define uniform_rng uniform_rng_or_limit
#define weibull_rng weibull_rng_or_limit

#define beta_binomial_lpmf beta_binomial_lpmf_or_limit
#define binomial_lpmf binomial_lpmf_or_limit
#define binomial_logit_lpmf binomial_logit_lpmf_or_limit
#define neg_binomial_lpmf neg_binomial_lpmf_or_limit
#define neg_binomial_2_lpmf neg_binomial_2_lpmf_or_limit
#define neg_binomial_2_log_lpmf neg_binomial_2_log_lpmf_or_limit
#define poisson_lpmf poisson_lpmf_or_limit
#define poisson_log_lpmf poisson_log_lpmf_or_limit

#endif
