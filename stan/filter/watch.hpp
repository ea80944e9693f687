// Lets Python see inside the calls that a model makes to particle_loglik, whatever their arguments:
// to record how the filter fared, for `diagnose`, or to simulate in its place, for `simulate`.
#ifndef PYSTANPF_FILTER_WATCH_HPP
#define PYSTANPF_FILTER_WATCH_HPP

#include <locale>
#include <sstream>
#include <string>

#include "proposal.hpp"
#include "run.hpp"
#include "simulation.hpp"

namespace pystanpf {

// One thread's record, as JSON.
class Watch {
 public:
  enum Mode { kOff, kFilter, kSimulate };

  static Watch& here() {
    thread_local Watch watch;
    return watch;
  }

  Mode mode() const { return mode_; }
  // Each call simulates from its own seed.
  std::uint64_t seed() const { return combine(seed_, calls_); }

  void start(Mode mode, std::uint64_t seed) {
    mode_ = mode, seed_ = seed, calls_ = 0;
    out_.str("");
  }

  const char* stop() {
    json_ = "[" + out_.str() + "]";
    start(kOff, 0);
    return json_.c_str();
  }

  void add(Kernel& kernel, const Settings& settings, double loglik, const FilterSummary& summary) {
    open(summary.state_size);
    out_ << ", \"loglik\": " << loglik << ", \"discrete\": " << kernel.discrete()
         << ", \"proposals\": [";
    for (std::size_t k = 0; k < kProposalNames.size(); ++k) {
      if (!qualifies(kernel, ProposalKind(k + 1), false)) continue;
      out_ << (k ? ", \"" : "\"") << kProposalNames[k] << '"';
    }
    out_ << "]";
    list("pf", settings.vector());
    list("ess", summary.ess);
    list("dead", summary.dead);
    out_ << "}";
  }

  void add(const Problem& problem, Index state_size, const Simulation& simulation) {
    open(state_size);
    list("y_shape", problem.y.dims);
    list("y", simulation.observations);
    list("states", simulation.states);
    out_ << "}";
  }

 private:
  Watch() {
    out_.imbue(std::locale::classic());
    out_.precision(17);
    out_ << std::boolalpha;
  }

  void open(Index state_size) {
    out_ << (calls_++ ? ", " : "") << "{\"state_size\": " << state_size;
  }

  template <class T>
  void list(const char* name, const std::vector<T>& values) {
    out_ << ", \"" << name << "\": [";
    for (std::size_t i = 0; i < values.size(); ++i) {
      out_ << (i ? "," : "");
      std::isfinite(double(values[i])) ? out_ << values[i] : out_ << "NaN";
    }
    out_ << "]";
  }

  Mode mode_ = kOff;
  std::uint64_t seed_ = 0, calls_ = 0;
  std::ostringstream out_;
  std::string json_;
};

}  // namespace pystanpf

#define PYSTANPF_EXPORT extern "C" __attribute__((visibility("default"), used))

// Starts recording this thread's calls.
PYSTANPF_EXPORT void pystanpf_watch() {
  pystanpf::Watch::here().start(pystanpf::Watch::kFilter, 0);
}

// Likewise, but each call simulates a series like its y, and returns 0.
PYSTANPF_EXPORT void pystanpf_simulate(std::uint64_t seed) {
  pystanpf::Watch::here().start(pystanpf::Watch::kSimulate, seed);
}

// Stops, and returns a JSON list with one object a call. It is valid until the next report.
PYSTANPF_EXPORT const char* pystanpf_report() { return pystanpf::Watch::here().stop(); }

#undef PYSTANPF_EXPORT

#endif
