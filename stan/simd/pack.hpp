// Pack: several particles' doubles side by side, with the operators of a double.
//
// A Pack spans two hardware vectors, so that a chain of dependent operations (an ODE solver's
// sub-steps) keeps two of them in flight. Only this file and single.hpp name an instruction set.
#ifndef PYSTANPF_SIMD_PACK_HPP
#define PYSTANPF_SIMD_PACK_HPP

#include <cmath>
#include <cstdint>
#include <limits>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error \
    "pystanpf relies on NaN and infinity: build without -ffast-math, -Ofast or -ffinite-math-only"
#endif

#if defined(__OPTIMIZE__)
#define PYSTANPF_INLINED __attribute__((always_inline))
#else
#define PYSTANPF_INLINED  // Unoptimised, each inlined temporary would get its own stack space.
#endif
#define PYSTANPF_INLINE inline PYSTANPF_INLINED

namespace pystanpf {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

namespace native {

#if defined(__AVX512DQ__)
constexpr int kWidth = 8;
#elif defined(__AVX__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif

using Real = double __attribute__((vector_size(8 * kWidth)));
using Bits = std::uint64_t __attribute__((vector_size(8 * kWidth)));

#if defined(__AVX512DQ__)
// The masked forms with every lane on are the plain instructions, minus a false warning in GCC 12.
using Flags = __mmask8;
constexpr Flags kAll = 0xFF;
PYSTANPF_INLINE Flags flags(bool b) { return b ? kAll : 0; }
PYSTANPF_INLINE Flags less(Real a, Real b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
PYSTANPF_INLINE Flags at_most(Real a, Real b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
PYSTANPF_INLINE Flags equal(Real a, Real b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
PYSTANPF_INLINE Flags differ(Real a, Real b) { return _mm512_cmp_pd_mask(a, b, _CMP_NEQ_UQ); }
PYSTANPF_INLINE Flags both(Flags a, Flags b) { return _kand_mask8(a, b); }
PYSTANPF_INLINE Flags either(Flags a, Flags b) { return _kor_mask8(a, b); }
PYSTANPF_INLINE Flags negate(Flags a) { return _knot_mask8(a); }
PYSTANPF_INLINE unsigned bits(Flags a) { return a; }
PYSTANPF_INLINE bool any(Flags a) { return a != 0; }
PYSTANPF_INLINE Real select(Flags c, Real a, Real b) { return _mm512_mask_blend_pd(c, b, a); }
PYSTANPF_INLINE Real larger(Real a, Real b) { return _mm512_maskz_max_pd(kAll, a, b); }
PYSTANPF_INLINE Real smaller(Real a, Real b) { return _mm512_maskz_min_pd(kAll, a, b); }
PYSTANPF_INLINE Real sqrt(Real a) { return _mm512_maskz_sqrt_pd(kAll, a); }
PYSTANPF_INLINE Real floor(Real a) { return _mm512_maskz_roundscale_pd(kAll, a, 9); }
PYSTANPF_INLINE Real times_two_to(Real a, Real n) { return _mm512_maskz_scalef_pd(kAll, a, n); }
// The entry of a table of 16 that the lowest four bits of `key` name.
#define PYSTANPF_HAS_LOOKUP
PYSTANPF_INLINE Real lookup(const double* table, Real key) {
  return _mm512_permutex2var_pd(_mm512_loadu_pd(table), __m512i(key), _mm512_loadu_pd(table + 8));
}
#else
#if defined(__SSE2__)
// Intrinsics, because GCC 12 can crash on masks that are combined as generic vectors.
using Flags = Real;
#if defined(__AVX__)
#define PYSTANPF_X86(name) _mm256##name
PYSTANPF_INLINE Flags less(Real a, Real b) { return _mm256_cmp_pd(a, b, _CMP_LT_OQ); }
PYSTANPF_INLINE Flags at_most(Real a, Real b) { return _mm256_cmp_pd(a, b, _CMP_LE_OQ); }
PYSTANPF_INLINE Flags equal(Real a, Real b) { return _mm256_cmp_pd(a, b, _CMP_EQ_OQ); }
PYSTANPF_INLINE Real floor(Real a) { return _mm256_floor_pd(a); }
#else
#define PYSTANPF_X86(name) _mm##name
PYSTANPF_INLINE Flags less(Real a, Real b) { return _mm_cmplt_pd(a, b); }
PYSTANPF_INLINE Flags at_most(Real a, Real b) { return _mm_cmple_pd(a, b); }
PYSTANPF_INLINE Flags equal(Real a, Real b) { return _mm_cmpeq_pd(a, b); }
PYSTANPF_INLINE Real floor(Real a) { return Real{std::floor(a[0]), std::floor(a[1])}; }
#endif
PYSTANPF_INLINE Flags flags(bool b) { return Real(Bits{} - b); }
PYSTANPF_INLINE Flags both(Flags a, Flags b) { return PYSTANPF_X86(_and_pd)(a, b); }
PYSTANPF_INLINE Flags either(Flags a, Flags b) { return PYSTANPF_X86(_or_pd)(a, b); }
PYSTANPF_INLINE Flags negate(Flags a) { return PYSTANPF_X86(_xor_pd)(a, flags(true)); }
PYSTANPF_INLINE unsigned bits(Flags a) { return PYSTANPF_X86(_movemask_pd)(a); }
PYSTANPF_INLINE bool any(Flags a) { return bits(a) != 0; }
PYSTANPF_INLINE Real select(Flags c, Real a, Real b) {
  return either(both(c, a), PYSTANPF_X86(_andnot_pd)(c, b));
}
PYSTANPF_INLINE Real larger(Real a, Real b) { return PYSTANPF_X86(_max_pd)(a, b); }
PYSTANPF_INLINE Real smaller(Real a, Real b) { return PYSTANPF_X86(_min_pd)(a, b); }
PYSTANPF_INLINE Real sqrt(Real a) { return PYSTANPF_X86(_sqrt_pd)(a); }
#undef PYSTANPF_X86
#else
using Flags = decltype(Real{} < Real{});
PYSTANPF_INLINE Flags less(Real a, Real b) { return a < b; }
PYSTANPF_INLINE Flags at_most(Real a, Real b) { return a <= b; }
PYSTANPF_INLINE Flags equal(Real a, Real b) { return a == b; }
PYSTANPF_INLINE Flags flags(bool b) { return Flags{} - b; }
PYSTANPF_INLINE Flags both(Flags a, Flags b) { return a & b; }
PYSTANPF_INLINE Flags either(Flags a, Flags b) { return a | b; }
PYSTANPF_INLINE Flags negate(Flags a) { return ~a; }
PYSTANPF_INLINE unsigned bits(Flags a) { return (a[0] & 1) | (a[1] & 2); }
PYSTANPF_INLINE Real select(Flags c, Real a, Real b) { return c ? a : b; }
PYSTANPF_INLINE Real larger(Real a, Real b) { return a > b ? a : b; }
PYSTANPF_INLINE Real smaller(Real a, Real b) { return a < b ? a : b; }
#if defined(__aarch64__)  // The operators above are NEON's own instructions already.
PYSTANPF_INLINE bool any(Flags a) { return vmaxvq_u32(uint32x4_t(a)) != 0; }
PYSTANPF_INLINE Real floor(Real a) { return Real(vrndmq_f64(float64x2_t(a))); }
PYSTANPF_INLINE Real sqrt(Real a) { return Real(vsqrtq_f64(float64x2_t(a))); }
#else
PYSTANPF_INLINE bool any(Flags a) { return (a[0] | a[1]) != 0; }
PYSTANPF_INLINE Real floor(Real a) { return Real{std::floor(a[0]), std::floor(a[1])}; }
PYSTANPF_INLINE Real sqrt(Real a) { return Real{std::sqrt(a[0]), std::sqrt(a[1])}; }
#endif
#endif
PYSTANPF_INLINE Flags differ(Real a, Real b) { return negate(equal(a, b)); }
// In two halves, so that the result may overflow or be subnormal though neither factor is.
PYSTANPF_INLINE Real times_two_to(Real a, Real n) {
  constexpr double kBiased = 0x1.8p52 + 1023;
  const Real half = 0.5 * n + kBiased;
  const Real rest = (n - (half - kBiased)) + kBiased;
  return a * Real(Bits(half) << 52) * Real(Bits(rest) << 52);
}
#endif

PYSTANPF_INLINE Real spread(double x) { return x - Real{}; }

}  // namespace native

constexpr int kLanes = 2 * native::kWidth;

struct Pack {
  native::Real low, high;

  Pack() = default;
  PYSTANPF_INLINE Pack(double x) : low(native::spread(x)), high(low) {}
  PYSTANPF_INLINE Pack(native::Real l, native::Real h) : low(l), high(h) {}

  // Spelt out, because GCC would copy a struct this large through memory.
  PYSTANPF_INLINE Pack(const Pack& o) : low(o.low), high(o.high) {}
  PYSTANPF_INLINE Pack& operator=(const Pack& o) {
    low = o.low, high = o.high;
    return *this;
  }

  double operator[](int lane) const {
    return lane < native::kWidth ? low[lane] : high[lane - native::kWidth];
  }
  void set(int lane, double x) {
    if (lane < native::kWidth) {
      low[lane] = x;
    } else {
      high[lane - native::kWidth] = x;
    }
  }
};

// One truth value for each lane of a Pack.
struct Mask {
  native::Flags low, high;

  Mask() = default;
  PYSTANPF_INLINE Mask(bool b) : low(native::flags(b)), high(low) {}
  PYSTANPF_INLINE Mask(native::Flags l, native::Flags h) : low(l), high(h) {}
};

// `p` must be aligned to a hardware vector, as every row of an Array is.
PYSTANPF_INLINE Pack load(const double* p) {
  const auto* v = reinterpret_cast<const native::Real*>(p);
  return {v[0], v[1]};
}
PYSTANPF_INLINE void store(double* p, Pack x) {
  auto* v = reinterpret_cast<native::Real*>(p);
  v[0] = x.low;
  v[1] = x.high;
}

// Loads lane by lane, which beats the gather instructions of most processors.
PYSTANPF_INLINE Pack gather(const double* from, const std::int32_t* at) {
  const auto half = [from](const std::int32_t* k) {
#if defined(__AVX512DQ__)
    return native::Real{from[k[0]], from[k[1]], from[k[2]], from[k[3]],
                        from[k[4]], from[k[5]], from[k[6]], from[k[7]]};
#elif defined(__AVX__)
    return native::Real{from[k[0]], from[k[1]], from[k[2]], from[k[3]]};
#else
    return native::Real{from[k[0]], from[k[1]]};
#endif
  };
  return {half(at), half(at + native::kWidth)};
}

// Starts to fetch a Pack's worth of memory, as far as the second-level cache.
PYSTANPF_INLINE void prefetch(const double* p) {
  for (int k = 0; k < kLanes; k += 8) __builtin_prefetch(p + k, 0, 2);
}

// Clang fuses a product and a sum only within one expression, unless told otherwise.
#if (defined(__FMA__) || defined(__aarch64__)) && defined(__clang__)
#pragma float_control(push)
#pragma clang fp contract(fast)
#endif
PYSTANPF_INLINE Pack operator+(Pack a, Pack b) { return {a.low + b.low, a.high + b.high}; }
PYSTANPF_INLINE Pack operator-(Pack a, Pack b) { return {a.low - b.low, a.high - b.high}; }
PYSTANPF_INLINE Pack operator*(Pack a, Pack b) { return {a.low * b.low, a.high * b.high}; }
#if (defined(__FMA__) || defined(__aarch64__)) && defined(__clang__)
#pragma float_control(pop)
#endif
PYSTANPF_INLINE Pack operator/(Pack a, Pack b) { return {a.low / b.low, a.high / b.high}; }
PYSTANPF_INLINE Pack operator-(Pack a) { return {-a.low, -a.high}; }
PYSTANPF_INLINE Pack& operator+=(Pack& a, Pack b) { return a = a + b; }
PYSTANPF_INLINE Pack& operator-=(Pack& a, Pack b) { return a = a - b; }
PYSTANPF_INLINE Pack& operator*=(Pack& a, Pack b) { return a = a * b; }

// Marks a product with several uses. GCC would repeat it in a multiply-add for each, though
// processors have fewer pipes for those than for additions.
PYSTANPF_INLINE Pack shared_product(Pack x) {
#if defined(__FMA__) && !defined(__clang__)
  asm("" : "+v"(x.low));
  asm("" : "+v"(x.high));
#endif
  return x;
}

#define PYSTANPF_HALVES(f, a, b) {native::f(a.low, b.low), native::f(a.high, b.high)}
PYSTANPF_INLINE Mask operator&&(Mask a, Mask b) { return PYSTANPF_HALVES(both, a, b); }
PYSTANPF_INLINE Mask operator||(Mask a, Mask b) { return PYSTANPF_HALVES(either, a, b); }
PYSTANPF_INLINE Mask operator!(Mask a) { return {native::negate(a.low), native::negate(a.high)}; }
PYSTANPF_INLINE Mask operator<(Pack a, Pack b) { return PYSTANPF_HALVES(less, a, b); }
PYSTANPF_INLINE Mask operator<=(Pack a, Pack b) { return PYSTANPF_HALVES(at_most, a, b); }
PYSTANPF_INLINE Mask operator==(Pack a, Pack b) { return PYSTANPF_HALVES(equal, a, b); }
PYSTANPF_INLINE Mask operator>(Pack a, Pack b) { return b < a; }
PYSTANPF_INLINE Mask operator>=(Pack a, Pack b) { return b <= a; }
PYSTANPF_INLINE Mask operator!=(Pack a, Pack b) { return PYSTANPF_HALVES(differ, a, b); }

// Where either argument is NaN, these two return `b`.
PYSTANPF_INLINE Pack larger(Pack a, Pack b) { return PYSTANPF_HALVES(larger, a, b); }
PYSTANPF_INLINE Pack smaller(Pack a, Pack b) { return PYSTANPF_HALVES(smaller, a, b); }
// a * 2^n, for a whole n between -1100 and 1100. Where there is a lookup, any n is rounded down.
PYSTANPF_INLINE Pack times_two_to(Pack a, Pack n) { return PYSTANPF_HALVES(times_two_to, a, n); }
#undef PYSTANPF_HALVES

PYSTANPF_INLINE Pack sqrt(Pack a) { return {native::sqrt(a.low), native::sqrt(a.high)}; }
PYSTANPF_INLINE Pack floor(Pack a) { return {native::floor(a.low), native::floor(a.high)}; }
PYSTANPF_INLINE Pack fabs(Pack a) {
  using native::Bits, native::Real;
  return {Real(Bits(a.low) & (~0ULL >> 1)), Real(Bits(a.high) & (~0ULL >> 1))};
}

PYSTANPF_INLINE Pack select(Mask c, Pack a, Pack b) {
  return {native::select(c.low, a.low, b.low), native::select(c.high, a.high, b.high)};
}
PYSTANPF_INLINE Mask select(Mask c, Mask a, Mask b) { return (c && a) || (!c && b); }
PYSTANPF_INLINE double select(bool c, double a, double b) { return c ? a : b; }
PYSTANPF_INLINE bool any(Mask a) { return native::any(native::either(a.low, a.high)); }
PYSTANPF_INLINE bool any(bool a) { return a; }
// One bit for each lane, from the lowest.
PYSTANPF_INLINE std::uint64_t bits(Mask a) {
  return native::bits(a.low) | native::bits(a.high) << native::kWidth;
}
inline bool holds(Mask a, int lane) { return bits(a) >> lane & 1; }

// Combines the lanes pairwise, in a fixed order.
template <class F>
PYSTANPF_INLINE double reduce(Pack a, F f) {
  native::Real v = f(a.low, a.high);
#if defined(__AVX512DQ__)
  v = f(v, native::Real{v[4], v[5], v[6], v[7], v[0], v[1], v[2], v[3]});
  v = f(v, native::Real{v[2], v[3], v[0], v[1], v[6], v[7], v[4], v[5]});
#elif defined(__AVX__)
  v = f(v, native::Real{v[2], v[3], v[0], v[1]});
#endif
  return f(v[0], v[1]);
}
PYSTANPF_INLINE double sum_lanes(Pack a) {
  return reduce(a, [](auto x, auto y) { return x + y; });
}
PYSTANPF_INLINE double max_lane(Pack a) {
  return reduce(a, [](auto x, auto y) { return x > y ? x : y; });
}

// 0, 1, 2, ...
PYSTANPF_INLINE Pack lane_numbers() {
  native::Real v{};
  for (int lane = 0; lane < native::kWidth; ++lane) v[lane] = lane;
  return {v, v + double{native::kWidth}};
}

// Applies a scalar function to each lane: the slow path, for what has no vector form.
template <class F, class... Packs>
Pack each_lane(F f, Packs... x) {
  alignas(Pack) double out[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) out[lane] = f(x[lane]...);
  return load(out);
}

}  // namespace pystanpf

#endif
