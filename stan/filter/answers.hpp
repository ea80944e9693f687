// Answers one of Python's questions about a series, from one run of the filter that it names.
#ifndef PYSTANPF_FILTER_ANSWERS_HPP
#define PYSTANPF_FILTER_ANSWERS_HPP

#include <vector>

#include "lagged.hpp"
#include "questions.hpp"
#include "simulation.hpp"
#include "smoother.hpp"

namespace pystanpf {

class Respondent {
 public:
  Respondent(const Problem& problem, const Settings& settings, const Shape& shape,
             const Question& question, Answer& answer)
      : problem_(problem),
        settings_(settings),
        shape_(shape),
        question_(question),
        answer_(answer),
        steps_(Series(problem.y).steps()),
        key_(combine(settings.seed, Random::kSimulating)) {}

  // The observations, their shape as `terms`, the proposals as `ess`, and as `x` the state's size,
  // whether the model is discrete, and a number that identifies the arguments.
  static void describe(const Problem& problem, Index size, Answer& answer) {
    answer.y = problem.y.values;
    answer.terms.assign(problem.y.dims.begin(), problem.y.dims.end());
    for (std::size_t code = 1; code <= kProposalNames.size(); ++code) {
      const ProposalKind kind = ProposalKind(code);
      if (kind == ProposalKind::twisted && !Twist::fits(Series(problem.y).steps(), size)) continue;
      if (qualifies(problem.kernel, kind, false)) answer.ess.push_back(code);
    }
    answer.x = {double(size), double(problem.kernel.discrete()), double(call_key(problem) >> 11)};
  }

  // If the filter fails, `answer_` keeps the steps before.
  void run() {
    if (steps_ == 0) return;
    const Task task = Task(question_.task);
    Noise noise({key_, kLanes, steps_, 0}, false);
    if (task == Task::predict) predict(1, nullptr, noise);
    FilterSummary summary;
    summary.visit = [&](const Weighted& cloud, double term, double ess) {
      answer_.loglik += term, answer_.terms.push_back(term), answer_.ess.push_back(ess);
      const int t = answer_.terms.size();
      if (task == Task::predict && t < steps_) predict(t + 1, &cloud, noise);
      if (task == Task::filtered || (task == Task::last && t == steps_)) {
        answer_.x.resize(answer_.x.size() + shape_.size);
        pick(t, cloud, 1, &answer_.x[answer_.x.size() - shape_.size], 1);
      }
    };
    if (question_.lagged) {
      LaggedFilter(problem_, settings_, shape_, question_.lagged > 1).run(summary);
    } else {
      const bool path = task == Task::smoothed;
      Filter filter(problem_, settings_, shape_, path ? Filter::kReverse : Filter::kValue);
      filter.forward(&summary);
      if (path) answer_.x = Smoother(problem_.kernel, filter, shape_).draw(steps_, key_);
    }
    if (!std::isfinite(answer_.loglik)) reject(problem_, "the log-likelihood overflows.");
  }

 private:
  // Copies `count` particles, by systematic resampling, to rows that are `stride` apart.
  void pick(int t, const Weighted& cloud, Index count, double* to, Index stride) const {
    const Index last = last_weighted(cloud.weight, shape_.count);
    const double u = Random(key_, t).uniform(Random::kResampling);
    double passed = cloud.weight[0];
    for (Index k = 0, i = 0; k < count; ++k) {
      while (i < last && passed * cloud.scale < (k + u) / count) passed += cloud.weight[++i];
      for (Index d = 0; d < shape_.size; ++d) {
        to[d * stride + k] = cloud.state[d * shape_.lanes + i];
      }
    }
  }

  // Draws y_t given the filtering cloud of the step before. A draw that Stan rejects is NaN.
  void predict(int t, const Weighted* cloud, Noise& noise) {
    const Index count = std::min<Index>(question_.draws, kLanes);
    if (t < question_.first || count == 0) return;
    const std::size_t wanted = answer_.y.size() + count * Series(problem_.y).width();
    if (Series(problem_.y).observed(t)) {
      fill(log_weight_.data(), kLanes, -kInfinity);
      std::fill_n(log_weight_.data(), count, 0.0);
      if (cloud) pick(t, *cloud, count, previous_.data(), kLanes);
      const Step step{
          t, kLanes, shape_.size, noise.at(t), previous_.data(), state_.data(), log_weight_.data()};
      problem_.kernel.stage(Role::move, t == 1)->forward(step);
      try {
        const auto y = draw_observations(problem_, step, std::exchange(seeded_, true) ? 0 : key_);
        answer_.y.insert(answer_.y.end(), y.begin(), y.end());
      } catch (const std::domain_error&) {
      }
    }
    answer_.y.resize(wanted, kNaN);
  }

  const Problem& problem_;
  const Settings& settings_;
  const Shape shape_;
  const Question& question_;
  Answer& answer_;
  const int steps_;
  const std::uint64_t key_;
  const Array previous_{shape_.size * kLanes}, state_{shape_.size * kLanes}, log_weight_{kLanes};
  bool seeded_ = false;
};

}  // namespace pystanpf

#endif
