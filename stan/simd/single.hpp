// A Pack's lanes in single precision, in one hardware vector: for a first try at a result that is
// then proved right, or else computed again in double precision.
#ifndef PYSTANPF_SIMD_SINGLE_HPP
#define PYSTANPF_SIMD_SINGLE_HPP

#include "pack.hpp"

namespace pystanpf::single {

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = std::int32_t __attribute__((vector_size(4 * kLanes)));  // A comparison gives 0 or -1.
using Unsigned = std::uint32_t __attribute__((vector_size(4 * kLanes)));

#if defined(__AVX__) && !defined(__AVX512DQ__)
PYSTANPF_INLINE Floats narrow(Pack x) {
  return _mm256_set_m128(_mm256_cvtpd_ps(x.high), _mm256_cvtpd_ps(x.low));
}
PYSTANPF_INLINE Pack widen(Floats x) {
  return {_mm256_cvtps_pd(_mm256_castps256_ps128(x)), _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1))};
}
#else
using Doubles = double __attribute__((vector_size(8 * kLanes)));
PYSTANPF_INLINE Floats narrow(Pack x) {
  const native::Real halves[2] = {x.low, x.high};
  Doubles all;
  __builtin_memcpy(&all, halves, sizeof all);
  return __builtin_convertvector(all, Floats);
}
PYSTANPF_INLINE Pack widen(Floats x) {
  const Doubles all = __builtin_convertvector(x, Doubles);
  native::Real halves[2];
  __builtin_memcpy(halves, &all, sizeof all);
  return {halves[0], halves[1]};
}
#endif

#if defined(__AVX512DQ__)
PYSTANPF_INLINE bool any(Ints c) { return _mm512_movepi32_mask(__m512i(c)) != 0; }
PYSTANPF_INLINE Floats sqrt(Floats x) { return _mm512_maskz_sqrt_ps(0xFFFF, x); }
#elif defined(__AVX__)
PYSTANPF_INLINE bool any(Ints c) { return _mm256_movemask_ps(Floats(c)) != 0; }
PYSTANPF_INLINE Floats sqrt(Floats x) { return _mm256_sqrt_ps(x); }
#elif defined(__SSE2__)
PYSTANPF_INLINE bool any(Ints c) { return _mm_movemask_ps(Floats(c)) != 0; }
PYSTANPF_INLINE Floats sqrt(Floats x) { return _mm_sqrt_ps(x); }
#elif defined(__aarch64__)
PYSTANPF_INLINE bool any(Ints c) { return vmaxvq_u32(uint32x4_t(c)) != 0; }
PYSTANPF_INLINE Floats sqrt(Floats x) { return Floats(vsqrtq_f32(float32x4_t(x))); }
#else
PYSTANPF_INLINE bool any(Ints c) { return (c[0] | c[1] | c[2] | c[3]) < 0; }
PYSTANPF_INLINE Floats sqrt(Floats x) {
  return Floats{std::sqrt(x[0]), std::sqrt(x[1]), std::sqrt(x[2]), std::sqrt(x[3])};
}
#endif

PYSTANPF_INLINE Floats spread(float x) { return x - Floats{}; }
PYSTANPF_INLINE Floats fabs(Floats x) { return Floats(Ints(x) & INT32_MAX); }
PYSTANPF_INLINE Floats larger(Floats a, Floats b) { return a > b ? a : b; }
PYSTANPF_INLINE Floats select(Ints c, Floats a, Floats b) { return c ? a : b; }

// c0 + c1 x + ... + c7 x^7, by Estrin's scheme.
PYSTANPF_INLINE Floats eight_terms(Floats x, const float (&c)[8]) {
  const Floats x2 = x * x;
  return (c[0] + c[1] * x) + x2 * (c[2] + c[3] * x) +
         x2 * x2 * ((c[4] + c[5] * x) + x2 * (c[6] + c[7] * x));
}

// These three are Chebyshev fits, good to a few units in the last place. 2^x, for |x| < 126.
PYSTANPF_INLINE Floats exp2(Floats x) {
  const Floats key = x + 0x1.8p23f, r = x - (key - 0x1.8p23f), s = r * r;
  const Floats power = (1.00000008f + 0.693147188f * r) + s * (0.240221075f + 0.0555035711f * r) +
                       s * s * (0.00967603192f + 0.00133908634f * r);
  return Floats(Unsigned(power) + (Unsigned(key) << 23));
}

// log(1 + r) / r, for r from -1/2 to 1.
PYSTANPF_INLINE Floats log1p_ratio(Floats r) {
  const Floats inverse = 1.0f / (2.0f + r), s = (r * r) * (inverse * inverse), q = s * s;
  return inverse *
         ((2.0f + 0.666663216f * s) + q * (0.400245952f + 0.279651578f * s + 0.281577783f * q));
}

// The standard normal quantile of (1 + x) / 2, to 1e-6 of itself, given `product` = 1 - x^2. It is
// a polynomial in w = -log(product), or in its root. w must be under 16.
PYSTANPF_INLINE Floats normal_quantile(Floats x, Floats product) {
  constexpr std::int32_t kRootHalf = 0x3f3504f3;
  const Ints exponent = (Ints(fabs(product)) - kRootHalf) >> 23;
  const Floats r = Floats(Unsigned(product) - (Unsigned(exponent) << 23)) - 1.0f;
  const Floats w = -0.693147181f * __builtin_convertvector(exponent, Floats) - r * log1p_ratio(r);
  const Floats centre =
      eight_terms(w - 2.5f, {2.1233131f, 0.348802182f, -0.00590574539f, -0.00177240301f,
                             0.000307195459f, -6.41128474e-06f, -4.4877881e-06f, 5.03715779e-07f});
  if (!any(w > 5.0f)) return x * centre;
  const Floats tail = eight_terms(
      sqrt(w) - 3.0f, {4.00643457f, 1.41658853f, 0.01333797f, -0.0108776349f, 0.00821592972f,
                       -0.00487430485f, 0.00160779367f, -0.000158195269f});
  return x * (w > 5.0f ? tail : centre);
}

}  // namespace pystanpf::single

#endif
