// Lets Python put a question to each call of particle_loglik, and read the answers as numbers.
#ifndef PYSTANPF_FILTER_QUESTIONS_HPP
#define PYSTANPF_FILTER_QUESTIONS_HPP

#include <algorithm>
#include <stdexcept>
#include <string>
#include <vector>

#include "run.hpp"

namespace pystanpf {

// pystanpf/density/questions.py says what each task gives.
enum class Task { skip, describe, likelihood, predict, filtered, smoothed, last, simulate };

struct Question {
  double task;
  double particles, seed, proposal, tries;  // These replace `pf`.
  double lagged;                            // 1 for the lagged filter, and 2 if it restarts.
  double first, last;                       // Steps. A filter sees the observations up to `last`.
  double draws;                             // Of the observation, at each step from `first` on.
  double size;                              // Of the state.

  // The state before `first`, where a simulation starts, follows in the same row.
  const double* state() const { return &size + 1; }
};

struct Answer {
  double loglik = 0;
  std::vector<double> terms, ess, x, y;
};

// One thread's questions, for its calls in turn.
struct Questions {
  static Questions& here() {
    thread_local Questions questions;
    return questions;
  }

  const double* table = nullptr;
  int count = 0, width = 0, taken = 0;
  std::vector<double> answers;  // For each call, its log-likelihood, four lengths, and four arrays.
  std::string failure;          // Why the last call that had no answer failed.

  // Returns 0, so a call that fails does not end the evaluation. Calls past the last row repeat it.
  template <class Respond>
  double put(const Problem& given, Respond respond) {
    const Index row = std::min(taken++, count - 1);
    const Question& q = *reinterpret_cast<const Question*>(table + row * width);
    Answer answer;
    try {
      if (Task(q.task) != Task::skip) ask(given, q, respond, answer);
    } catch (const std::domain_error& error) {
      failure = error.what();
      answer.loglik = -kInfinity;
    }
    const auto parts = {&answer.terms, &answer.ess, &answer.x, &answer.y};
    answers.push_back(answer.loglik);
    for (const auto* part : parts) answers.push_back(part->size());
    for (const auto* part : parts) answers.insert(answers.end(), part->begin(), part->end());
    return 0;
  }

 private:
  template <class Respond>
  static void ask(const Problem& given, const Question& q, Respond respond, Answer& answer) {
    Argument y = given.y;
    if (Task(q.task) != Task::describe && Task(q.task) != Task::simulate && q.last < y.dims[0]) {
      y.values.resize(Index(q.last) * Series(given.y).width());
      y.dims[0] = Index(q.last);
    }
    constexpr double kOrdered = 2;
    std::vector<double> pf{q.particles, q.seed, q.proposal, kOrdered};
    pf.resize(12);
    pf.push_back(q.tries);
    respond(given.on(y, pf), q, answer);
  }
};

}  // namespace pystanpf

#endif
