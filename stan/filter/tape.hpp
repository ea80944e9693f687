// What the reverse sweep needs from each step, within a memory budget.
//
// The frames form a ring. If it cannot hold every step, the frame before each span of steps is
// saved, and the reverse sweep runs the filter again over one span at a time.
#ifndef PYSTANPF_FILTER_TAPE_HPP
#define PYSTANPF_FILTER_TAPE_HPP

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <utility>

#include "../resample/resampler.hpp"
#include "../text.hpp"

namespace pystanpf {

struct Frame {
  double* state;
  double* weight;
  double* kept;       // The kernel's rows.
  double* memo;       // The resampler's.
  double& scale;      // Normalises the weights.
  double& resampled;  // 1 or 0.
};

class Tape {
 public:
  static constexpr Index kBudget = Index{256} << 20;
  static constexpr Index kMostBytes = Index{16} << 30;

  // `reversible` is false where no reverse sweep will follow.
  Tape(const Shape& shape, Index kept_rows, Index memo_size, Index steps, bool reversible,
       Index budget)
      : shape_(shape),
        steps_(steps),
        kept_size_(kept_rows * shape.lanes),
        frame_size_(shape.cloud() + shape.lanes + kept_size_ + padded(memo_size + 2)),
        saved_size_(frame_size_ + shape.lanes) {
    const Index fitting = std::max(budget / 8 / frame_size_, Index(std::sqrt(steps)) + 1);
    span_ = reversible ? std::min(steps, fitting) : 1;
    saves_ = reversible ? (steps - 1) / span_ : 0;
    const Index size = (span_ + 1) * frame_size_ + saves_ * saved_size_;
    if (size > kMostBytes / 8) {
      throw std::invalid_argument(text(shape.count, " particles of size ", shape.size, " over ",
                                       steps, " steps need ", size >> 27, " GB, and the limit is ",
                                       kMostBytes >> 30, " GB. Use fewer particles."));
    }
    storage_ = std::exchange(spare(), {});
    storage_.reserve(size + shape.lanes);  // A prefetch takes any part of a frame for a whole row.
  }

  // The storage waits for this thread's next call, which then allocates nothing.
  ~Tape() {
    if (storage_.size() <= kBudget / 4) spare() = std::move(storage_);
  }

  Frame frame(Index t) const {
    const Index place = t <= span_ ? t : std::uint32_t(t) % std::uint32_t(span_ + 1);
    double* at = storage_.data() + place * frame_size_;
    double* end = at + frame_size_;
    double* weight = at + shape_.cloud();
    double* kept = weight + shape_.lanes;
    return {at, weight, kept, kept + kept_size_, end[-1], end[-2]};
  }

  // Spans are counted back from the last step, so the final one is whole when the run ends.
  Index span_start(Index t) const {
    return std::max<Index>(1, steps_ + 1 - (spans_after(t) + 1) * span_);
  }

  // Call before each step of the first forward sweep.
  void save(Index t, const double* log_weight) const {
    if (saves_ == 0 || t == 1 || t != span_start(t)) return;
    std::memcpy(saved(t), frame(t - 1).state, frame_size_ * sizeof(double));
    copy(log_weight, shape_.lanes, saved(t) + frame_size_);
  }

  // Puts frame t - 1 back on the ring. `t` starts a span, and is not 1.
  void restore(Index t, double* log_weight) const {
    std::memcpy(frame(t - 1).state, saved(t), frame_size_ * sizeof(double));
    copy(saved(t) + frame_size_, shape_.lanes, log_weight);
  }

 private:
  static Array& spare() {
    thread_local Array storage;
    return storage;
  }
  Index spans_after(Index t) const { return (steps_ - t) / span_; }
  double* saved(Index t) const {
    return storage_.data() + (span_ + 1) * frame_size_ + spans_after(t) * saved_size_;
  }

  Shape shape_;
  Index steps_, kept_size_, frame_size_, saved_size_, span_, saves_;
  Array storage_;
};

}  // namespace pystanpf

#endif
