// Ties an Evaluation to each run of the program's blocks, and carries it into Stan's threads.
//
// A user header cannot change stanc's code, so macros rename the Stan functions in it.
#ifndef PYSTANPF_AUTODIFF_THREADS_HPP
#define PYSTANPF_AUTODIFF_THREADS_HPP

#include <tbb/task_arena.h>

#include <cstdint>
#include <cstring>
#include <sstream>
#include <stan/model/model_header.hpp>
#include <vector>

#include "../filter/evaluation.hpp"
#include "../filter/run.hpp"

namespace pystanpf::threads {

// The user's partial sum. Stan makes these itself, so the evaluation comes as one more argument.
template <class PartialSum>
struct InEvaluation {
  template <class Slice, class... Args>
  auto operator()(const Slice& slice, int start, int end, std::ostream* messages,
                  std::intptr_t evaluation, const Args&... args) const {
    const Evaluation::Scope scope(reinterpret_cast<Evaluation*>(evaluation));
    return PartialSum()(slice, start, end, messages, args...);
  }
};

// The user's job under map_rect. The evaluation comes at the end of its integers.
template <class Job>
struct JobInEvaluation {
  static constexpr int kExtra = sizeof(std::intptr_t) / sizeof(int);

  static auto extend(std::vector<std::vector<int>> integers, std::intptr_t evaluation) {
    for (std::vector<int>& row : integers) {
      row.resize(row.size() + kExtra);
      std::memcpy(&*(row.end() - kExtra), &evaluation, sizeof evaluation);
    }
    return integers;
  }

  template <class Shared, class Own>
  auto operator()(const Shared& shared, const Own& own, const std::vector<double>& reals,
                  const std::vector<int>& integers, std::ostream* messages) const {
    std::intptr_t evaluation;
    std::memcpy(&evaluation, &*(integers.end() - kExtra), sizeof evaluation);
    const Evaluation::Scope scope(reinterpret_cast<Evaluation*>(evaluation));
    const std::vector<int> given(integers.begin(), integers.end() - kExtra);
    return Job()(shared, own, reals, given, messages);
  }
};

// Calls reduce(messages, evaluation) on all threads. Repeats are numbered in the order of the
// slices or jobs, so if there is one the work starts again, on this thread alone.
template <class Reduce>
auto spread(std::ostream* messages, Reduce reduce) {
  Evaluation* const evaluation = Evaluation::current();
  const auto address = reinterpret_cast<std::intptr_t>(evaluation);
  const Evaluation::Scope none(nullptr);  // While it waits, this thread may take another's work.
  if (!evaluation || evaluation->unordered() || tbb::this_task_arena::max_concurrency() == 1) {
    return reduce(messages, address);
  }
  decltype(reduce(messages, address)) total{};
  std::ostringstream printed;
  if (!watching() && evaluation->try_unordered([&] { total = reduce(&printed, address); })) {
    if (messages) *messages << printed.str();
    return total;
  }
  thread_local tbb::task_arena alone(1);
  std::exception_ptr failure;
  alone.execute([&] {
    try {
      total = reduce(messages, address);
    } catch (...) {
      failure = std::current_exception();
    }
  });
  if (failure) std::rethrow_exception(failure);
  return total;
}

}  // namespace pystanpf::threads

namespace stan::math {

#define PYSTANPF_REDUCE(name)                                                                      \
  template <class PartialSum, class Sliced, class... Args>                                         \
  auto name##_in_evaluation(const Sliced& sliced, int grainsize, std::ostream* messages,           \
                            const Args&... args) {                                                 \
    return pystanpf::threads::spread(messages, [&](std::ostream* out, std::intptr_t evaluation) {  \
      return name<pystanpf::threads::InEvaluation<PartialSum>>(sliced, grainsize, out, evaluation, \
                                                               args...);                           \
    });                                                                                            \
  }

PYSTANPF_REDUCE(reduce_sum)
PYSTANPF_REDUCE(reduce_sum_static)

#undef PYSTANPF_REDUCE

template <int Id, class Job, class Shared, class Own>
auto map_rect_in_evaluation(const Shared& shared, const Own& own,
                            const std::vector<std::vector<double>>& reals,
                            const std::vector<std::vector<int>>& integers,
                            std::ostream* messages = nullptr) {
#ifdef STAN_MPI
  static_assert(sizeof(Job) == 0,
                "pystanpf: under STAN_MPI, map_rect cannot give identical series their own noise. "
                "Build with STAN_THREADS in its place.");
#endif
  using Wrapped = pystanpf::threads::JobInEvaluation<Job>;
  return pystanpf::threads::spread(messages, [&](std::ostream* out, std::intptr_t evaluation) {
    return map_rect<Id, Wrapped>(shared, own, reals, Wrapped::extend(integers, evaluation), out);
  });
}

}  // namespace stan::math

#define reduce_sum reduce_sum_in_evaluation
#define reduce_sum_static reduce_sum_static_in_evaluation
#define map_rect map_rect_in_evaluation

// stanc starts log_prob and write_array by declaring `deserializer in__(...)`.
#define in__(...)    \
  in__(__VA_ARGS__); \
  ::pystanpf::Evaluation pystanpf_evaluation__

#endif
