// Runs the model at states and noise of the twist's own choosing.
//
// It needs only the stages' forward passes, so it serves both kernels, and leaves no adjoint.
#ifndef PYSTANPF_TWIST_PROBE_HPP
#define PYSTANPF_TWIST_PROBE_HPP

#include <algorithm>
#include <stdexcept>
#include <vector>

#include "../kernel/kernel.hpp"
#include "../simd/special.hpp"

namespace pystanpf::twist {

// The most draws of one step that are steered. Later ones keep their plain noise.
constexpr Index kMostSteered = 1024;

// A direction that no model is likely to treat as special, in sds.
inline double askew(Index j) { return (j % 2 ? -1 : 1) * (0.3 + 0.03 * (j % 7)); }

// Noise whose first slots are given as normals. A draw that wants a uniform gets their Phi.
class GivenNoise final : public StepNoise {
 public:
  GivenNoise() { rows_ = &made_; }

  // The caller then fills each normal(slot). Later slots come from `rest`, past its first
  // `skipped`.
  void reset(Index slots, Index lanes, StepNoise* rest, Index skipped = 0) {
    slots_ = slots, lanes_ = lanes, rest_ = rest, skipped_ = skipped, used_ = 0;
    storage_.reserve(2 * slots * lanes);
    made_.assign(2 * slots, nullptr);
  }
  double* normal(Index slot) const { return storage_.data() + slot * lanes_; }
  // How many slots the model has asked for.
  Index used() const { return used_; }
  bool read_as_uniform(Index slot) const { return slot < slots_ && made_[2 * slot + kUniform]; }

 private:
  const double* make_row(Kind kind, Index slot) override {
    used_ = std::max(used_, slot + 1);
    if (slot >= slots_) return rest_->row(kind, skipped_ + slot);
    double* const row = normal(kind == kNormal ? slot : slots_ + slot);
    for (Index i = 0; kind == kUniform && i < lanes_; i += kLanes) {
      store(row + i, open_normal_cdf(load(normal(slot) + i)));
    }
    return made_[2 * slot + kind] = row;
  }

  Index slots_ = 0, lanes_ = 0, skipped_ = 0, used_ = 0;
  StepNoise* rest_ = nullptr;
  Array storage_;
  std::vector<const double*> made_;
};

class Probe {
 public:
  Probe(Kernel& kernel, Index size)
      : size_(size),
        whole_(kernel.whole_state()),
        tilts_(kernel.tilts()),
        move_{kernel.stage(Role::move, false), kernel.stage(Role::move, true)},
        observe_(kernel.stage(Role::observe, false)) {}

  // Makes room for `count` points. The caller then fills the rows that the stage will read.
  void reset(Index count) {
    count_ = count, lanes_ = padded(count);
    rows_.reserve((2 * size_ + 1) * lanes_);
  }

  Index lanes() const { return lanes_; }
  double* previous(Index d) const { return rows_.data() + d * lanes_; }
  double* state(Index d) const { return previous(size_ + d); }
  double* log_weight() const { return previous(2 * size_); }
  bool alive(Index i) const { return std::isfinite(log_weight()[i]); }

  // With `means`, whole numbers may be fractions.
  void move(int t, StepNoise& noise, Tilts* means = nullptr) {
    if (!means) round_cloud(previous(0));
    run(*move_[t == 1], t, &noise, means, means);
  }
  void observe(int t) { run(*observe_, t, nullptr, nullptr, tilts_); }

 private:
  void round_cloud(double* cloud) const {
    for (Index i = 0; whole_ && i < size_ * lanes_; i += kLanes) {
      store(cloud + i, floor(load(cloud + i) + 0.5));
    }
  }

  // No particle need ever reach these points, so a bad index at one of them is not yet a fault.
  void run(Stage& stage, int t, StepNoise* noise, Tilts* means, bool fractions) {
    fill(log_weight(), lanes_, 0);
    std::fill(log_weight() + count_, log_weight() + lanes_, -kInfinity);
    Step step{t, lanes_, size_, noise, previous(0), state(0), log_weight()};
    step.tilts = means, step.fractions = fractions;
    try {
      return stage.forward(step);
    } catch (const std::invalid_argument&) {
    } catch (const std::out_of_range&) {
    }
    fill(log_weight(), lanes_, -kInfinity);
  }

  const Index size_;
  const bool whole_, tilts_;
  Stage *const move_[2], *const observe_;
  Index count_ = 0, lanes_ = 0;
  Array rows_;
};

// The components of the state that the observation has been seen to depend on, in order.
class Reads {
 public:
  explicit Reads(Index size) {
    for (Index d = 0; d < size; ++d) unread_.push_back(d);
  }

  const std::vector<Index>& read() const { return read_; }
  const std::vector<Index>& unread() const { return unread_; }

  // Moves over each unread()[k] for which matters(k).
  template <class Matters>
  void learn(Matters matters) {
    for (Index k = Index(unread_.size()) - 1; k >= 0; --k) {
      if (!matters(k)) continue;
      read_.insert(std::lower_bound(read_.begin(), read_.end(), unread_[k]), unread_[k]);
      unread_.erase(unread_.begin() + k);
    }
  }

 private:
  std::vector<Index> read_, unread_;
};

}  // namespace pystanpf::twist

#endif
