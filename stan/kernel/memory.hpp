// The memory that generated code indexes: arguments, clouds, local containers and tapes.
//
// An index is shared (Index) or differs by particle (Pack). One out of range reads zero and writes
// nothing: generated code checks the user's indices itself, and only for live particles.
#ifndef PYSTANPF_KERNEL_MEMORY_HPP
#define PYSTANPF_KERNEL_MEMORY_HPP

#include <algorithm>
#include <type_traits>
#include <vector>

#include "argument.hpp"

namespace pystanpf {

PYSTANPF_INLINE bool within(Index at, Index size) { return std::size_t(at) < std::size_t(size); }

// Calls visit(lane, index) for the lanes whose index is in range.
template <class Visit>
void each_index(Pack at, Index size, Visit visit) {
  for (int lane = 0; lane < kLanes; ++lane) {
    if (at[lane] >= 0 && at[lane] < size) visit(lane, Index(at[lane]));
  }
}

// A run of doubles or Packs. Item k is at data[k * stride].
template <class T>
struct Span {
  using Value = std::remove_const_t<T>;
  T* data;
  Index size;
  Index stride = 1;

  PYSTANPF_INLINE Value get(Index at) const {
    return within(at, size) ? data[at * stride] : Value(0.0);
  }
  PYSTANPF_INLINE void set(Index at, Value x) const {
    if (within(at, size)) data[at * stride] = x;
  }
  PYSTANPF_INLINE void add(Index at, Pack x) const {
    if (within(at, size)) data[at * stride] += x;
  }

  Pack get(Pack at) const {
    alignas(Pack) double out[kLanes] = {};
    each_index(at, size, [&](int lane, Index k) {
      if constexpr (std::is_same_v<Value, Pack>) {
        out[lane] = data[k * stride][lane];
      } else {
        out[lane] = data[k * stride];
      }
    });
    return load(out);
  }
  void set(Pack at, Pack x) const {
    each_index(at, size, [&](int lane, Index k) { data[k * stride].set(lane, x[lane]); });
  }
  void add(Pack at, Pack x) const { set(at, get(at) + x); }

  // Reads an adjoint and clears it: the reverse of an assignment.
  template <class At>
  PYSTANPF_INLINE Pack take(At at) const {
    const Pack x = get(at);
    set(at, Pack(0.0));
    return x;
  }
  void fill(Value x) const { std::fill_n(data, size, x); }
};

template <class T>
PYSTANPF_INLINE Span<T> span(std::vector<T>& items) {
  return {items.data(), Index(items.size())};
}

// A container whose size is known only at run time. It never shrinks, and so soon stops allocating.
template <class T>
struct Buffer {
  std::vector<T> values;
  std::vector<Pack> adjoints;

  PYSTANPF_INLINE void reserve(Index size) {
    if (size > Index(values.size())) grow(size);
  }

 private:
  __attribute__((noinline)) void grow(Index size) {
    values.resize(size, 0.0);
    adjoints.resize(size, 0.0);
  }
};

template <class T>
class Stack {
 public:
  PYSTANPF_INLINE T* push(Index count) {
    if (end_ - top_ < count) grow(count);
    return (top_ += count) - count;
  }
  PYSTANPF_INLINE const T* pop(Index count) { return top_ -= count; }

 private:
  __attribute__((noinline)) void grow(Index count) {
    const Index used = top_ - items_.data();
    items_.resize(2 * (used + count));
    top_ = items_.data() + used;
    end_ = items_.data() + items_.size();
  }

  std::vector<T> items_;
  T *top_ = nullptr, *end_ = nullptr;
};

}  // namespace pystanpf

#endif
