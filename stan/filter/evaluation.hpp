// Numbers the calls that would otherwise share their noise, within one evaluation of a program.
//
// A call's noise is keyed by the seed and by its observations. Short series of counts are often
// identical, and the product of estimates that share their noise is biased upwards. So each call
// also counts the earlier ones with its key. The first is repeat 0, and has the key's own noise.
#ifndef PYSTANPF_FILTER_EVALUATION_HPP
#define PYSTANPF_FILTER_EVALUATION_HPP

#include <cctype>
#include <cstdint>
#include <map>
#include <mutex>
#include <string>
#include <tuple>
#include <utility>

namespace pystanpf {

// Where a program calls particle_filter or particle_states_rng.
struct CallSite {
  int number;
  const char* series;  // The C++ that stanc wrote for y.

  // The variable with its literal indices: y[1] is not y[2], but y[i] may be y[j] in another loop.
  std::string label() const {
    const std::string code = series;
    if (code.find('"') == std::string::npos) return code;
    std::string kept;
    bool quoted = false, in_name = false;
    for (const unsigned char c : code) {
      quoted ^= c == '"';
      in_name = std::isalpha(c) || c == '_' || (in_name && std::isdigit(c));
      if (quoted || (std::isdigit(c) && !in_name)) kept += c;
    }
    return kept;
  }
};

class Evaluation {
 public:
  // Makes an evaluation, or none, this thread's current one for as long as it lives.
  class Scope {
   public:
    explicit Scope(Evaluation* evaluation) : outer_(std::exchange(current(), evaluation)) {}
    Scope(const Scope&) = delete;
    ~Scope() { current() = outer_; }

   private:
    Evaluation* outer_;
  };

  // Thrown at a repeat while the calls come in no fixed order.
  struct OutOfOrder {};

  static Evaluation*& current() {
    thread_local Evaluation* evaluation = nullptr;
    return evaluation;
  }

  // The repeat of a call of particle_loglik.
  std::uint64_t count(std::uint64_t key) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const std::uint64_t repeat = calls_[key]++;
    if (repeat > 0 && unordered_) throw OutOfOrder{};
    return repeat;
  }

  // The repeat of a call of the other two functions, which is that of particle_loglik if they go
  // through the series in the same order. A second site that asks about a series again, say for
  // another part of particle_filter's result, is no repeat. `arguments` is a hash of their values.
  std::uint64_t match(const std::string& function, CallSite site, std::uint64_t key,
                      std::uint64_t arguments) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const std::uint64_t visit = visits_[{site.number, key, arguments}]++;
    if (unordered_) throw OutOfOrder{};
    auto& known = series_[{function, key}];
    return known.try_emplace({site.label(), arguments, visit}, known.size()).first->second;
  }

  bool unordered() const { return unordered_; }

  // Runs `attempt`, whose calls may come from any thread. If it throws, as it does at a repeat,
  // this forgets its calls and returns false.
  template <class Attempt>
  bool try_unordered(Attempt attempt) {
    auto before = std::make_pair(calls_, visits_);
    bool done = true;
    unordered_ = true;
    try {
      attempt();
    } catch (...) {
      std::tie(calls_, visits_) = std::move(before);
      done = false;
    }
    unordered_ = false;
    return done;
  }

 private:
  using Word = std::uint64_t;

  std::mutex mutex_;
  bool unordered_ = false;
  std::map<Word, Word> calls_;
  std::map<std::tuple<int, Word, Word>, Word> visits_;
  std::map<std::pair<std::string, Word>, std::map<std::tuple<std::string, Word, Word>, Word>>
      series_;
  const Scope scope_{this};
};

}  // namespace pystanpf

#endif
