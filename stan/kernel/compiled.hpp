// What a generated kernel is written in terms of. It needs no Stan.
//
// A value that all particles share is a double, an Index or a bool. One that differs between them
// is a Pack (whole numbers too) or a Mask. Adjoints are always Packs.
#ifndef PYSTANPF_KERNEL_COMPILED_HPP
#define PYSTANPF_KERNEL_COMPILED_HPP

#include <memory>
#include <utility>
#include <vector>

#include "../draw/gamma_table.hpp"
#include "../draw/quantiles.hpp"
#include "../simd/special.hpp"
#include "../text.hpp"
#include "kernel.hpp"
#include "memory.hpp"

namespace pystanpf {

class CompiledStage : public Stage {
 public:
  explicit CompiledStage(std::vector<Argument>& arguments) : arguments_(arguments.data()) {}

 protected:
  Argument* const arguments_;
  // What a loop or a branch keeps for its reverse.
  Stack<Pack> packs_;
  Stack<Mask> masks_;
  Stack<double> scalars_;
};

// A copy that can live in registers, with the state's size known to the C++ compiler if it is
// known at all. Field by field, since GCC would copy the whole through memory.
PYSTANPF_INLINE Step local(const Step& s, Index size) {
  return {s.t,          s.lanes,          size,
          s.noise,      s.previous,       s.state,
          s.log_weight, s.guided_noise,   {s.upcoming[0], s.upcoming[1]},
          s.move_kept,  s.observe_kept,   s.previous_adj,
          s.state_adj,  s.log_weight_adj, s.invalid,
          s.tilts,      s.fractions};
}

// Results that depend on neither the step nor the particle, computed once for each call.
template <int Size>
struct Once {
  bool done = false;
  double value[Size] = {};
};

template <class T>
PYSTANPF_INLINE T inv_logit(T x) {
  return 1.0 / (1.0 + exp(-x));
}
template <class T>
T log1p_exp(T x) {
  return select(x > 0.0, x, T(0.0)) + log1p(exp(-fabs(x)));
}
template <class T>
T inv_Phi(T p) {
  const T edge = select(p == 0.0, T(-kInfinity), select(p == 1.0, T(kInfinity), T(kNaN)));
  return select(p > 0.0 && p < 1.0, normal_quantile(p), edge);
}

// Dividing by zero gives zero here; a live particle stops the run separately.
inline Index quotient(Index a, Index b) { return b ? a / b : 0; }
inline Pack quotient(Pack a, Pack b) { return select(b == 0.0, Pack(0.0), trunc(a / b)); }
inline Index whole(double x) { return std::fabs(x) < 0x1p53 ? Index(x) : 0; }
inline Pack whole(Pack x) { return select(fabs(x) < 0x1p53, trunc(x), Pack(0.0)); }
PYSTANPF_INLINE double as_real(Index n) { return double(n); }
PYSTANPF_INLINE Pack as_real(Pack n) { return n; }

// `product` is `adjoint` times a derivative, which may be NaN where the adjoint is zero.
PYSTANPF_INLINE Pack gate(Pack adjoint, Pack product) {
  return select(adjoint == 0.0, Pack(0.0), product);
}

// The noise of particles that have made different numbers of draws.
inline Pack gather_noise(const Step& step, Index i, StepNoise::Kind kind, Pack slot) {
  Index at = i;
  return each_lane([&](double s) { return step.noise->row(kind, Index(s))[at++]; }, slot);
}

PYSTANPF_INLINE Pack uniform(const Step& step, Index i, Index slot) {
  return load(step.noise->row(StepNoise::kUniform, slot) + i);
}
inline Pack uniform(const Step& step, Index i, Pack slot) {
  return gather_noise(step, i, StepNoise::kUniform, slot);
}

PYSTANPF_INLINE void prefetch(const Step& step, Index i) {
  for (const double* row : step.upcoming) prefetch(row + i);
}

PYSTANPF_INLINE Mask alive(const Step& step, Index i) {
  return load(step.log_weight + i) > -kInfinity;
}

// The particles i, i + 1, ... of a step.
struct InMemory {
  const Step& step;
  Index i;

  template <class Item, class Double>
  PYSTANPF_INLINE Span<Item> components(Double* cloud) const {
    return {reinterpret_cast<Item*>(cloud + i), step.size, step.lanes / kLanes};
  }
  PYSTANPF_INLINE auto previous() const { return components<const Pack>(step.previous); }
  PYSTANPF_INLINE auto state() const { return components<Pack>(step.state); }
  PYSTANPF_INLINE auto previous_adj() const { return components<Pack>(step.previous_adj); }
  PYSTANPF_INLINE auto state_adj() const { return components<Pack>(step.state_adj); }
  PYSTANPF_INLINE Pack log_weight_adj() const { return load(step.log_weight_adj + i); }

  // The particles that a reverse pass must carry: the rest may be dead, and full of NaN.
  PYSTANPF_INLINE Mask has_adjoint(Index state_rows) const {
    Mask found = log_weight_adj() != 0.0;
    for (Index d = 0; d < state_rows; ++d) found = found || state_adj().get(d) != 0.0;
    return found;
  }
};

// A stage's loop over the particles. A fused step passes another in its place.
struct EachPack {
  template <class Body>
  PYSTANPF_INLINE void operator()(const Step& step, Body body) const {
    for (Index i = 0; i < step.lanes; i += kLanes) {
      prefetch(step, i);
      const InMemory pack{step, i};
      body(i, pack);
    }
  }
};
constexpr EachPack each_pack;

PYSTANPF_INLINE void flag_unless(const Step& step, Index i, Mask valid) {
  if (__builtin_expect(step.invalid == nullptr, true)) return;
  store(step.invalid + i, select(alive(step, i) && !valid, Pack(1.0), load(step.invalid + i)));
}

PYSTANPF_INLINE void kill_unless(const Step& step, Index i, Mask valid) {
  flag_unless(step, i, valid);
  store(step.log_weight + i, select(valid, load(step.log_weight + i), Pack(-kInfinity)));
}

// A NaN term kills the particle too.
PYSTANPF_INLINE void add_log_weight(const Step& step, Index i, Pack term, Mask valid) {
  flag_unless(step, i, valid && term == term);
  const Pack sum = larger(load(step.log_weight + i) + term, -kInfinity);
  store(step.log_weight + i, select(valid, sum, Pack(-kInfinity)));
}

inline void report_noise(const Step& step, Index i, Index slot, Pack value) {
  if (!step.guided_noise) return;
  while (Index(step.guided_noise->size()) <= slot) step.guided_noise->emplace_back(step.lanes);
  store((*step.guided_noise)[slot].data() + i, value);
}

// Adds to the line of each particle in `wanted`. A newline writes those lines out.
inline std::string* printed_lines() {
  thread_local std::string lines[kLanes];
  return lines;
}
inline void print(Mask wanted, Pack value) {
  for (int lane = 0; lane < kLanes; ++lane) {
    if (holds(wanted, lane)) printed_lines()[lane] += text(value[lane]);
  }
}
inline void print(Mask wanted, const char* words) {
  for (int lane = 0; lane < kLanes; ++lane) {
    if (!holds(wanted, lane)) continue;
    std::string& line = printed_lines()[lane] += words;
    if (*words != '\n') continue;
    if (message_stream()) *message_stream() << line << std::flush;
    line.clear();
  }
}

// Stops the run. Each {} in `form` takes a value, from the first lane that is `bad`.
[[noreturn]] __attribute__((noinline, cold)) inline void stop(Mask bad, const char* form,
                                                              std::initializer_list<Pack> values) {
  std::string message = form;
  int lane = 0;
  while (!holds(bad, lane)) ++lane;
  for (const Pack& value : values) message.replace(message.find("{}"), 2, text(value[lane]));
  throw std::invalid_argument(message);
}

}  // namespace pystanpf

#endif
