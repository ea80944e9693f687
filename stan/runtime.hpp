// Everything that does not depend on the model: the definitions behind filter/run.hpp and
// draw/quantiles.hpp. Exactly one translation unit of a program includes this file.
#ifndef PYSTANPF_RUNTIME_HPP
#define PYSTANPF_RUNTIME_HPP

#include "draw/counts.hpp"
#include "draw/gamma.hpp"
#include "filter/answers.hpp"
#include "filter/filter.hpp"
#include "filter/paths.hpp"
#include "filter/summaries.hpp"
#include "filter/watch.hpp"

namespace pystanpf {
namespace detail {

// Also settles the defaults that depend on the state's size.
inline Shape find_shape(const Problem& problem, Settings& settings) {
  constexpr Index kProbes = 64;
  Noise noise({settings.seed, kProbes, 1, 0}, false);
  const Index size = problem.kernel.state_size(*noise.at(1), kProbes);
  if (size < 0) {
    reject(problem, "every particle has zero weight at t = 1.\n" + problem.kernel.take_rejection());
  }
  if (size < 1 || size > kLargestState) {
    throw std::invalid_argument(text("initial_rng returned a state of size ", size,
                                     ", but it must be from 1 to ", kLargestState, "."));
  }
  if (size * settings.particles > kLargestCloud) {
    throw std::invalid_argument(text("pf[1] (particles) is ", settings.particles, " and the state ",
                                     "has size ", size, ", but their product must be at most ",
                                     kLargestCloud, "."));
  }
  settings = Settings(problem.pf, problem.kernel.discrete(), size);
  return {settings.particles, padded(settings.particles), size};
}

// Calls run(settings) and puts the Stan function's name on whatever it throws. The autodiff kernel
// learns of a whole-numbered draw only by meeting one, and throws; the defaults then change.
template <class Run>
auto guarded(const Problem& problem, Run run) -> decltype(run(std::declval<Settings>())) {
  const bool discrete = problem.kernel.discrete();
  try {
    if (Series(problem.y).steps() > kMostSteps) {
      throw std::invalid_argument(
          text("y has ", Series(problem.y).steps(), " steps, but the limit is ", kMostSteps, "."));
    }
    return run(Settings(problem.pf, discrete));
  } catch (const std::domain_error& error) {
    throw std::domain_error(text(problem.caller, ": ", error.what()));
  } catch (const std::logic_error& error) {
    if (problem.kernel.discrete() != discrete) return guarded(problem, run);
    throw std::invalid_argument(text(problem.caller, ": ", error.what()));
  }
}

inline double estimate(const Problem& problem, bool gradient) {
  return detail::guarded(problem, [&](Settings settings) {
    FilterSummary summary;
    Watch& watch = Watch::here();
    double loglik = 0;
    std::optional<Inspector> inspector;
    if (watch.mode() == Watch::kSkip) return loglik;
    if (watch.mode() == Watch::kArguments) return watch.add_arguments(problem), loglik;
    if (watch.mode() == Watch::kSimulate) {
      const Index size = detail::find_shape(problem, settings).size;
      const Stretch all{1, int(Series(problem.y).steps())};
      watch.add(problem, size, simulate(problem, size, watch.seed(), watch.feedback(), all));
      return loglik;
    }
    if (Series(problem.y).steps() > 0) {
      const Shape shape = detail::find_shape(problem, settings);
      Filter filter(problem, settings, shape, gradient ? Filter::kReverse : Filter::kValue);
      if (watch.mode()) inspector.emplace(problem, settings, shape);
      loglik = filter.forward(watch.mode() ? &summary : nullptr, inspector ? &*inspector : nullptr);
      if (!std::isfinite(loglik)) reject(problem, "the log-likelihood overflows.");
      if (gradient) filter.reverse();
    }
    if (watch.mode())
      watch.add(problem.kernel, settings, loglik, summary, inspector ? &*inspector : nullptr);
    return loglik;
  });
}

inline void respond(const Problem& problem, const Question& q, Answer& answer) {
  guarded(problem, [&](Settings settings) {
    answer = {};
    if (Task(q.task) == Task::simulate) {
      const Feedback& feedback = Watch::here().feedback(Questions::here().taken - 1);
      const Stretch stretch{int(q.first), int(q.last), q.state(), q.draws > 0, true};
      Simulation drawn = simulate(problem, Index(q.size), settings.seed, feedback, stretch);
      answer.x = std::move(drawn.states), answer.y = std::move(drawn.observations);
      return;
    }
    const Shape shape = find_shape(problem, settings);
    if (Task(q.task) == Task::describe) return Respondent::describe(problem, shape.size, answer);
    Respondent(problem, settings, shape, q, answer).run();
  });
}

}  // namespace detail

double run_loglik(const Problem& problem, bool gradient) {
  if (WeighedCalls::here().noting()) return WeighedCalls::here().note(problem);
  if (Questions::here().table) return Questions::here().put(problem, detail::respond);
  const auto run = [&](const Problem& p) { return detail::estimate(p, gradient); };
  return Orders::here().table ? Orders::here().obey(problem, run) : run(problem);
}

FilterSummary run_summary(const Problem& problem) {
  return detail::guarded(problem, [&](Settings settings) {
    if (Series(problem.y).steps() == 0) return FilterSummary();
    const Shape shape = detail::find_shape(problem, settings);
    return Summariser::summarise(problem, settings, shape);
  });
}

std::vector<double> run_smoother(const Problem& problem, std::uint64_t seed) {
  return detail::guarded(problem, [&](Settings settings) {
    const Index steps = Series(problem.y).steps();
    if (steps == 0) return std::vector<double>();
    const Shape shape = detail::find_shape(problem, settings);
    if (!settings.copies() || !WeighedCalls::here().has(problem)) {
      return PathSampler::draw(problem, settings, shape.size, seed);
    }
    Filter filter(problem, settings, shape, Filter::kReverse);
    filter.forward(nullptr);
    return Smoother(problem.kernel, filter, shape).draw(steps, noise_key(problem, seed));
  });
}

bool watching() {
  return Watch::here().mode() != Watch::kOff || WeighedCalls::here().noting() ||
         Orders::here().table || Questions::here().table;
}

}  // namespace pystanpf

#endif
