// The reverse of a whole bootstrap step under moment matching, in one loop over the particles.
//
// Only a mean and a Cholesky factor pass from one such step to the next, so a Pack's adjoints can
// go through the resampler, the observation and the move without leaving the registers.
#ifndef PYSTANPF_KERNEL_FUSED_HPP
#define PYSTANPF_KERNEL_FUSED_HPP

#include "compiled.hpp"

namespace pystanpf {

// What InMemory offers a reverse pass, held in registers.
template <int Size>
struct InRegisters {
  Pack entering[Size], leaving[Size], entering_adj[Size], leaving_adj[Size], log_adj;
  Mask weighted;

  PYSTANPF_INLINE Span<const Pack> previous() const { return {entering, Size}; }
  PYSTANPF_INLINE Span<const Pack> state() const { return {leaving, Size}; }
  PYSTANPF_INLINE Span<Pack> previous_adj() { return {entering_adj, Size}; }
  PYSTANPF_INLINE Span<Pack> state_adj() { return {leaving_adj, Size}; }
  PYSTANPF_INLINE Pack log_weight_adj() const { return log_adj; }
  PYSTANPF_INLINE Mask has_adjoint(Index) const { return weighted; }
};

// Calls visit(0), ..., visit(Count - 1) as straight code.
template <int Count, class Visit>
PYSTANPF_INLINE void unrolled(Visit visit) {
  if constexpr (Count > 0) {
    unrolled<Count - 1>(visit);
    visit(Count - 1);
  }
}

template <int Size, class Move, class Observe>
class Fused final : public FusedStep {
 public:
  Fused(Move& move, Observe& observe) : move_(move), observe_(observe) {}

  void reverse(const Step& given, const Matching& matching) override {
    const Step step = local(given, Size);
    observe_.reverse(step, [&](const Step&, auto observe) PYSTANPF_INLINED {
      move_.reverse(step, [&](const Step&, auto move)
                              PYSTANPF_INLINED { sweep(step, matching, observe, move); });
    });
  }

 private:
  template <class ObserveBody, class MoveBody>
  PYSTANPF_INLINE static void sweep(const Step& step, const Matching& m, ObserveBody observe,
                                    MoveBody move) {
    // Copies, which no store in the loop can be suspected of changing.
    constexpr int kMemo = Size * (Size + 1);
    double before[kMemo], mean[Size], pulls[kMemo];
    Pack sums[kMemo];
    unrolled<kMemo>([&](int k) PYSTANPF_INLINED {
      before[k] = m.before[k], pulls[k] = m.adjoints[k], sums[k] = 0.0;
    });
    unrolled<Size>([&](int a) PYSTANPF_INLINED { mean[a] = m.mean[a]; });
    const double *const weights = m.weight, *const points = m.points, own = m.own;
    const double* const upcoming[] = {m.upcoming[0], m.upcoming[1]};

    for (Index i = 0; i < step.lanes; i += kLanes) {
      prefetch(step, i);
      for (const double* row : upcoming) prefetch(row + i);
      InRegisters<Size> pack;
      Pack z[Size];
      const Pack weight = load(weights + i);
      pack.weighted = weight != 0.0;
      pack.log_adj = weight * own;
      unrolled<Size>([&](int a) PYSTANPF_INLINED {
        z[a] = load(points + a * step.lanes + i);
        pack.leaving[a] = load(step.state + a * step.lanes + i);
      });
      // As Moments::reverse and Moments::replay. Minus zero is the start that a sum can drop.
      unrolled<Size>([&](int a) PYSTANPF_INLINED {
        Pack pull = -0.0;
        pack.entering[a] = before[a];
        pack.entering_adj[a] = -0.0;
        unrolled<Size>([&](int b) PYSTANPF_INLINED {
          const int at = Size + a * Size + b;
          pull += weight * (pack.leaving[b] - mean[b]) * pulls[at];
          if (b <= a) pack.entering[a] += before[at] * z[b];
        });
        const Pack half = weight * pulls[a] + pull;
        pack.log_adj += half * (pack.leaving[a] - mean[a]);
        pack.leaving_adj[a] = half + pull;
      });

      observe(i, pack);
      move(i, pack);

      unrolled<Size>([&](int a) PYSTANPF_INLINED {
        sums[a] += pack.entering_adj[a];
        unrolled<Size>([&](int b) PYSTANPF_INLINED {
          if (b <= a) sums[Size + a * Size + b] += pack.entering_adj[a] * z[b];
        });
      });
    }
    unrolled<kMemo>([&](int k) PYSTANPF_INLINED { m.adjoints[k] = sum_lanes(sums[k]); });
  }

  Move& move_;
  Observe& observe_;
};

}  // namespace pystanpf

#endif
