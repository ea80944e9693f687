// The common random numbers of a run, generated on demand and cached between calls.
//
// The cache only saves time: a row holds the same numbers whether it is found or made.
#ifndef PYSTANPF_FILTER_NOISE_HPP
#define PYSTANPF_FILTER_NOISE_HPP

#include <algorithm>
#include <list>
#include <map>
#include <memory>
#include <tuple>
#include <vector>

#include "../draw/lattice.hpp"
#include "../draw/normal.hpp"
#include "../kernel/kernel.hpp"
#include "../resample/points.hpp"
#include "stop.hpp"

namespace pystanpf {

struct NoiseSpec {
  std::uint64_t key;
  Index count;
  Index steps;
  Index first_dimension;  // The lattice dimension of slot 0, or 0 for independent noise.
  bool white = false;     // Whether the dimensions before it hold WhitePoints to whiten against.

  bool operator<(const NoiseSpec& o) const {
    return std::tie(key, count, steps, first_dimension, white) <
           std::tie(o.key, o.count, o.steps, o.first_dimension, o.white);
  }
};

// Rows that never move, laid out in the order in which they were asked for.
class RowPool {
 public:
  double* take(Index lanes) {
    while (block_ < blocks_.size() && used_ + lanes > blocks_[block_].size()) ++block_, used_ = 0;
    if (block_ == blocks_.size()) {
      blocks_.emplace_back().reserve(lanes * std::max<Index>(1, doubles_ / lanes / 4));
      doubles_ += blocks_.back().size();
    }
    used_ += lanes;
    return blocks_[block_].data() + used_ - lanes;
  }
  void rewind() { block_ = 0, used_ = 0; }
  Index bytes() const { return doubles_ * sizeof(double); }

 private:
  std::vector<Array> blocks_;
  std::size_t block_ = 0;
  Index used_ = 0, doubles_ = 0;
};

struct NoiseTable {
  std::vector<std::vector<const double*>> steps;
  RowPool pool;
};

// One thread's tables. A spec gets one on its second use, so fresh seeds cost no memory.
class NoiseCache {
 public:
  static constexpr Index kBudget = Index{128} << 20;

  // Null on first use.
  std::shared_ptr<NoiseTable> find(const NoiseSpec& spec) {
    settle();
    const auto [at, unseen] = index_.try_emplace(spec);
    if (unseen) {
      at->second = recent_.insert(recent_.begin(), {spec, nullptr, 0});
    } else {
      recent_.splice(recent_.begin(), recent_, at->second);
      if (!recent_.front().table) recent_.front().table = std::make_shared<NoiseTable>();
    }
    while (recent_.size() > kMostSpecs || (recent_.size() > 1 && bytes_ > kBudget * 3 / 4)) {
      bytes_ -= recent_.back().bytes;
      index_.erase(recent_.back().spec);
      recent_.pop_back();
    }
    return recent_.front().table;
  }

  // The bytes that the newest table may grow to.
  Index room() const { return kBudget - bytes_ + recent_.front().bytes; }

 private:
  static constexpr std::size_t kMostSpecs = 16384;
  struct Entry {
    NoiseSpec spec;
    std::shared_ptr<NoiseTable> table;
    Index bytes;
  };

  // Accounts for what the last run added.
  void settle() {
    if (recent_.empty() || !recent_.front().table) return;
    Entry& last = recent_.front();
    bytes_ -= last.bytes;
    last.bytes = last.table->pool.bytes() + 64 * Index(last.table->steps.size());
    bytes_ += last.bytes;
  }

  std::list<Entry> recent_;
  std::map<NoiseSpec, std::list<Entry>::iterator> index_;
  Index bytes_ = 0;
};

class Noise final : public StepNoise {
 public:
  static constexpr Index kMostSlots = 1000000;

  Noise(const NoiseSpec& spec, bool cache) : spec_(spec), lanes_(padded(spec.count)) {
    if (spec.first_dimension > 0) lattice_ = Lattice::of(spec.count);
    if (spec.white) points_ = WhitePoints::of({spec.count, lanes_, spec.first_dimension});
    if (!cache) return;
    thread_local NoiseCache tables;
    table_ = tables.find(spec);
    room_ = tables.room();
  }

  // Moves to step t, counted from 1. Steps beyond the cache's budget are made afresh each time.
  StepNoise* at(int t) {
    stop_if_asked();
    t_ = t;
    if (table_ && Index(table_->steps.size()) == t - 1 && table_->pool.bytes() + 64 * t < room_) {
      table_->steps.emplace_back();
    }
    if (table_ && t <= Index(table_->steps.size())) {
      rows_ = &table_->steps[t - 1];
      pool_ = &table_->pool;
    } else {
      scratch_rows_.clear();
      scratch_.rewind();
      rows_ = &scratch_rows_;
      pool_ = &scratch_;
    }
    return this;
  }

  // For noise that is not cached.
  void use_key(std::uint64_t key) { spec_.key = key; }

  // The first cached row of step t, or else `otherwise`.
  const double* peek(int t, const double* otherwise) const {
    if (table_ && t >= 1 && t <= Index(table_->steps.size())) {
      for (const double* row : table_->steps[t - 1]) {
        if (row) return row;
      }
    }
    return otherwise;
  }

  Random random(int t) const { return {spec_.key, t}; }

 private:
  const double* make_row(Kind kind, Index slot) override {
    if (slot >= kMostSlots) {
      throw std::invalid_argument("a particle made more than " + std::to_string(kMostSlots) +
                                  " draws in one step; does a loop fail to end?");
    }
    double* row = pool_->take(lanes_);
    if (const Index g = lattice_ ? lattice_->generator(spec_.first_dimension + slot) : 0) {
      lattice_->uniforms(g, random(t_).word(slot), lanes_, row);
    } else {
      random(t_).uniforms(slot, lanes_, row);
    }
    if (kind == kNormal) {
      make_normal(row, lanes_);
      if (points_) points_->whiten(row, spec_.first_dimension);
    }
    if (Index(rows_->size()) <= 2 * slot + kind) rows_->resize(2 * slot + 2);
    return (*rows_)[2 * slot + kind] = row;
  }

  NoiseSpec spec_;
  Index lanes_, room_ = 0;
  int t_ = 0;
  std::shared_ptr<Lattice> lattice_;
  std::shared_ptr<const WhitePoints> points_;
  std::shared_ptr<NoiseTable> table_;
  RowPool scratch_;
  RowPool* pool_ = nullptr;
  std::vector<const double*> scratch_rows_;
};

}  // namespace pystanpf

#endif
