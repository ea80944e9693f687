// Lets Python see inside the calls that a model makes to particle_loglik, whatever their arguments:
// to record how the filter fared, for `diagnose`, or to list the arguments or simulate in the
// filter's place, for `simulate`.
#ifndef PYSTANPF_FILTER_WATCH_HPP
#define PYSTANPF_FILTER_WATCH_HPP

#include <locale>
#include <map>
#include <sstream>
#include <string>

#include "inspector.hpp"
#include "orders.hpp"
#include "proposal.hpp"
#include "questions.hpp"
#include "run.hpp"
#include "simulation.hpp"
#include "stop.hpp"
#include "terms.hpp"
#include "weighed.hpp"

namespace pystanpf {

// One thread's record, as JSON.
class Watch {
 public:
  enum Mode { kOff, kFilter, kArguments, kSimulate, kSkip };

  static Watch& here() {
    thread_local Watch watch;
    return watch;
  }

  Mode mode() const { return mode_; }
  // Each call simulates from its own seed.
  std::uint64_t seed() const { return combine(seed_, calls_); }

  // That of the coming call.
  const Feedback& feedback() { return feedback(calls_); }
  const Feedback& feedback(std::uint64_t call) { return feedback_[call]; }
  void feed(std::uint64_t call, Index argument, double blank) {
    feedback_[call].arguments.push_back(argument);
    feedback_[call].blank = blank;
  }

  void start(Mode mode, std::uint64_t seed) {
    feedback_.clear();
    mode_ = mode, seed_ = seed, calls_ = 0;
    out_.str("");
  }

  const char* stop() {
    json_ = "[" + out_.str() + "]";
    start(kOff, 0);
    return json_.c_str();
  }

  void add(Kernel& kernel, const Settings& settings, double loglik, const FilterSummary& summary,
           const Inspector* inspector) {
    open(summary.state_size);
    out_ << ", \"loglik\": " << loglik << ", \"discrete\": " << kernel.discrete()
         << ", \"proposals\": [";
    for (std::size_t k = 0; k < kProposalNames.size(); ++k) {
      if (!qualifies(kernel, ProposalKind(k + 1), false)) continue;
      out_ << (k ? ", \"" : "\"") << kProposalNames[k] << '"';
    }
    out_ << "]";
    list("pf", settings.vector());
    list("terms", summary.loglik);
    list("ess", summary.ess);
    list("dead", summary.dead);
    list("invalid", inspector ? inspector->invalid() : std::vector<double>());
    quote("rejection", inspector ? inspector->rejection() : "");
    if (inspector && inspector->ratio()) list("ratio", inspector->ratio()->estimate());
    out_ << "}";
  }

  void add_arguments(const Problem& problem) {
    open(0);
    list("y_shape", problem.y.dims);
    list("y", problem.y.values);
    out_ << ", \"arguments\": [";
    const char* comma = "";
    for (const Scalars& argument : problem.own_scalars()) {
      std::vector<double> values;
      for (const Scalar& scalar : argument) values.push_back(scalar.value);
      out_ << std::exchange(comma, ", ");
      numbers(values);
    }
    out_ << "]}";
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
    out_ << ", \"" << name << "\": ";
    numbers(values);
  }

  void quote(const char* name, const std::string& value) {
    out_ << ", \"" << name << "\": \"";
    for (const unsigned char c : value) {
      if (c == '"' || c == '\\') out_ << '\\';
      out_ << char(c < ' ' ? ' ' : c);
    }
    out_ << '"';
  }

  template <class T>
  void numbers(const std::vector<T>& values) {
    out_ << "[";
    for (std::size_t i = 0; i < values.size(); ++i) {
      out_ << (i ? "," : "");
      std::isfinite(double(values[i])) ? out_ << values[i] : out_ << "NaN";
    }
    out_ << "]";
  }

  Mode mode_ = kOff;
  std::uint64_t seed_ = 0, calls_ = 0;
  std::map<std::uint64_t, Feedback> feedback_;  // By call.
  std::ostringstream out_;
  std::string json_;
};

}  // namespace pystanpf

#if defined(_WIN32)
#define PYSTANPF_EXPORT extern "C" __declspec(dllexport)
#else
#define PYSTANPF_EXPORT extern "C" __attribute__((visibility("default"), used))
#endif

// Starts recording this thread's calls.
PYSTANPF_EXPORT void pystanpf_watch() {
  pystanpf::Watch::here().start(pystanpf::Watch::kFilter, 0);
}

// Likewise, but each call simulates a series like its y, and returns 0.
PYSTANPF_EXPORT void pystanpf_simulate(std::uint64_t seed) {
  pystanpf::Watch::here().start(pystanpf::Watch::kSimulate, seed);
}

// Until the next report: in a simulation by that call, that argument of the user's own follows the
// simulated y. Both count from 0.
PYSTANPF_EXPORT void pystanpf_feed(int call, int argument, double blank) {
  pystanpf::Watch::here().feed(call, argument, blank);
}

// Like pystanpf_watch, but each call only lists its arguments, and returns 0.
PYSTANPF_EXPORT void pystanpf_list_arguments() {
  pystanpf::Watch::here().start(pystanpf::Watch::kArguments, 0);
}

// Until the next report, each call returns 0 at once, which as a rule leaves the prior.
PYSTANPF_EXPORT void pystanpf_skip() { pystanpf::Watch::here().start(pystanpf::Watch::kSkip, 0); }

// Until pystanpf_noted, each call on this thread runs no filter. It is noted, and returns `scale`
// times a number of its own. pystanpf_noted returns their sum, by which the density moves if it
// adds each call as it is.
PYSTANPF_EXPORT void pystanpf_note_calls(double scale) {
  pystanpf::WeighedCalls::here().start(scale);
}
PYSTANPF_EXPORT double pystanpf_noted() { return pystanpf::WeighedCalls::here().stop(); }

// Until this, particle_states_rng draws from the very run of a noted call with its arguments, if
// the resampler copies. A weight from that run then corrects the path too.
PYSTANPF_EXPORT void pystanpf_forget_calls() { pystanpf::WeighedCalls::here().forget(); }

// Until it is called with null, this thread's calls follow `table`. Returns how many calls were
// made under the last one.
PYSTANPF_EXPORT int pystanpf_order(pystanpf::Order* table, int count) {
  pystanpf::Orders& orders = pystanpf::Orders::here();
  orders.table = table, orders.count = count;
  return std::exchange(orders.taken, 0);
}

PYSTANPF_EXPORT const char* pystanpf_order_failure() {
  return pystanpf::Orders::here().failure.c_str();
}

// Until pystanpf_answers, this thread's calls answer the rows of `table` in turn, and return 0.
PYSTANPF_EXPORT void pystanpf_ask(const double* table, int count, int width) {
  pystanpf::Questions::here() = {table, count, width, 0, {}, {}};
}

// The numbers and the failure are valid until the next questions.
PYSTANPF_EXPORT const double* pystanpf_answers(std::int64_t* size, const char** failure) {
  pystanpf::Questions& questions = pystanpf::Questions::here();
  questions.table = nullptr;
  *size = questions.answers.size(), *failure = questions.failure.c_str();
  return questions.answers.data();
}

// Until it is called with null, this thread's target mutes and records its statements.
PYSTANPF_EXPORT void pystanpf_statements(pystanpf::Statement* table, int count) {
  pystanpf::Terms::here() = {table, count, false};
}

// After a failure on this thread: whether Stan would only have rejected the point.
PYSTANPF_EXPORT bool pystanpf_rejected() {
  return std::exchange(pystanpf::Terms::here().rejected, false);
}

// Until it is called with null, this thread's runs fail as soon as `flag` is set.
PYSTANPF_EXPORT void pystanpf_stop_on(const volatile bool* flag) { pystanpf::stop_flag() = flag; }

// Stops, and returns a JSON list with one object a call. It is valid until the next report.
PYSTANPF_EXPORT const char* pystanpf_report() { return pystanpf::Watch::here().stop(); }

#undef PYSTANPF_EXPORT

#endif
