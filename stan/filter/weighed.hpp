// The calls of particle_loglik whose runs weighed the draw that is being completed.
//
// A path from such a run needs no correction: the draw's weight is that correction. It holds only
// for the very call that the density made, and only if the density adds that call's value as it is.
#ifndef PYSTANPF_FILTER_WEIGHED_HPP
#define PYSTANPF_FILTER_WEIGHED_HPP

#include <unordered_set>

#include "run.hpp"

namespace pystanpf {

class WeighedCalls {
 public:
  static WeighedCalls& here() {
    thread_local WeighedCalls calls;
    return calls;
  }

  void start(double scale) { keys_.clear(), noting_ = true, scale_ = scale, total_ = 0; }
  double stop() { return noting_ = false, total_; }
  bool noting() const { return noting_; }

  // Returns what the call is to return in place of a log-likelihood.
  double note(const Problem& problem) {
    const std::uint64_t key = call_key(problem);
    const double value = -scale_ * (1 + Random(key, 0).uniform(0));
    keys_.insert(key), total_ += value;
    return value;
  }

  bool has(const Problem& problem) const {
    return !keys_.empty() && keys_.count(call_key(problem));
  }
  void forget() { keys_.clear(), noting_ = false; }

 private:
  std::unordered_set<std::uint64_t> keys_;
  bool noting_ = false;
  double scale_ = 0, total_ = 0;
};

}  // namespace pystanpf

#endif
