// Quantile functions without a closed form. Both kernels draw through these, so they agree.
//
// A draw is the quantile of a fixed uniform, so nearby parameters give nearby draws. Lanes with
// parameters outside the domain give an arbitrary number, quickly; the caller discards them.
#ifndef PYSTANPF_DRAW_QUANTILES_HPP
#define PYSTANPF_DRAW_QUANTILES_HPP

#include "../simd/pack.hpp"

namespace pystanpf {

PYSTANPF_INLINE Pack bernoulli_quantile(Pack u, Pack chance) {
  return select(u > 1.0 - chance, Pack(1.0), Pack(0.0));
}
Pack poisson_quantile(Pack u, Pack rate);
Pack binomial_quantile(Pack u, Pack trials, Pack chance);
Pack neg_binomial_quantile(Pack u, Pack mean, Pack precision);
Pack hypergeometric_quantile(Pack u, Pack draws, Pack successes, Pack failures);

// The logarithm of a Gamma(shape, 1) draw, which itself underflows when the shape is small.
Pack log_gamma_quantile(Pack u, Pack shape);
// Its derivative in the shape at a fixed u, given its value.
Pack log_gamma_quantile_slope(Pack log_x, Pack shape);

}  // namespace pystanpf

#endif
