// Storage for particles: rows of doubles, each aligned and padded to whole Packs.
#ifndef PYSTANPF_SIMD_ARRAY_HPP
#define PYSTANPF_SIMD_ARRAY_HPP

#include <cstddef>
#include <memory>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "pack.hpp"

namespace pystanpf {

using Index = std::ptrdiff_t;

constexpr Index padded(Index count) { return (count + kLanes - 1) / kLanes * kLanes; }

class Array {
 public:
  Array() = default;
  // Filled with zeros.
  explicit Array(Index size) {
    reserve(size);
    std::uninitialized_fill_n(data(), size_, 0.0);
  }

  // Makes room for `size` doubles. Growing loses the contents.
  void reserve(Index size) {
    if (size <= size_) return;
    data_.reset();
    size_ = 0;
    data_.reset(static_cast<double*>(::operator new(padded(size) * sizeof(double), kAlignment)));
    size_ = padded(size);
    ask_for_huge_pages();
  }

  Index size() const { return size_; }
  double* data() const { return data_.get(); }
  double& operator[](Index i) const { return data_.get()[i]; }

 private:
  // A tape is swept from end to end, and would otherwise miss in the page table all the way.
  void ask_for_huge_pages() const {
#if defined(MADV_HUGEPAGE)
    constexpr std::uintptr_t kPage = 2 << 20;
    const auto start = (reinterpret_cast<std::uintptr_t>(data()) + kPage - 1) / kPage * kPage;
    const auto end = reinterpret_cast<std::uintptr_t>(data() + size_) / kPage * kPage;
    if (start < end) madvise(reinterpret_cast<void*>(start), end - start, MADV_HUGEPAGE);
#endif
  }

  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(double* p) const { ::operator delete(p, kAlignment); }
  };
  std::unique_ptr<double, Free> data_;
  Index size_ = 0;
};

// `size` is a multiple of kLanes in all of these.
inline void fill(double* row, Index size, double value) {
  for (Index i = 0; i < size; i += kLanes) store(row + i, value);
}
inline void copy(const double* from, Index size, double* to) {
  for (Index i = 0; i < size; i += kLanes) store(to + i, load(from + i));
}
inline double sum(const double* row, Index size) {
  Pack total = 0.0;
  for (Index i = 0; i < size; i += kLanes) total += load(row + i);
  return sum_lanes(total);
}
inline double dot(const double* a, const double* b, Index size) {
  Pack total = 0.0;
  for (Index i = 0; i < size; i += kLanes) total += load(a + i) * load(b + i);
  return sum_lanes(total);
}
// to += factor * from
inline void add_scaled(double factor, const double* from, Index size, double* to) {
  for (Index i = 0; i < size; i += kLanes) store(to + i, load(to + i) + factor * load(from + i));
}

// For k = 0, 1, ..., sets to[place] = value, where item(k) gives the two. Several are read before
// any is written, so that no load waits to learn where an earlier store goes.
template <class Item, class T>
PYSTANPF_INLINE void each_in_batches(Index count, Item item, T* to) {
  Index k = 0;
  for (; k + 4 <= count; k += 4) {
    const auto a = item(k), b = item(k + 1), c = item(k + 2), d = item(k + 3);
    to[a.first] = a.second, to[b.first] = b.second, to[c.first] = c.second, to[d.first] = d.second;
  }
  for (; k < count; ++k) {
    const auto a = item(k);
    to[a.first] = a.second;
  }
}

}  // namespace pystanpf

#endif
