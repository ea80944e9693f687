// Draws one path of states given all the observations, backwards from a finished filter.
//
// Where the transition has a density f, x_t is drawn with probability W_t f(x_{t+1} | x_t)
// (Godsill, Doucet and West 2004). Elsewhere the path follows its ancestors.
#ifndef PYSTANPF_FILTER_SMOOTHER_HPP
#define PYSTANPF_FILTER_SMOOTHER_HPP

#include <vector>

#include "filter.hpp"

namespace pystanpf {

class Smoother {
 public:
  // The filter's resampler must be a Selection.
  Smoother(Kernel& kernel, Filter& filter, const Shape& shape)
      : filter_(filter),
        shape_(shape),
        density_(kernel.stage(Role::prior_density, false)),
        later_(shape.cloud()),
        log_weight_(shape.lanes),
        weight_(shape.lanes) {
    if (!density_) density_ = kernel.stage(Role::derived_density, false);
  }

  std::vector<double> draw(int steps, std::uint64_t key) {
    std::vector<double> path(steps * shape_.size);
    Index chosen = 0;
    filter_.sweep_back([&](int t) {
      const Weighted cloud = filter_.weighted(t);
      const double u = Random(key, t).uniform(Random::kSmoothing);
      chosen = t == steps ? pick(cloud.weight, u / cloud.scale) : step_back(t, cloud, chosen, u);
      for (Index d = 0; d < shape_.size; ++d) {
        const double x = cloud.state[d * shape_.lanes + chosen];
        path[(t - 1) * shape_.size + d] = x;
        fill(&later_[d * shape_.lanes], shape_.lanes, x);
      }
    });
    return path;
  }

 private:
  Index step_back(int t, const Weighted& cloud, Index child, double u) {
    const Index parent = filter_.parent(t, child);
    if (density_) {
      filter_.filtering_weights(t, log_weight_.data());
      density_->forward({t + 1, shape_.lanes, shape_.size, nullptr, cloud.state, later_.data(),
                         log_weight_.data()});
      const WeightSummary weights =
          exponentiate(log_weight_.data(), shape_.lanes, weight_.data(), cloud.state);
      // A parent whose noise is singular has no density, and outweighs any that has one.
      if (std::isfinite(weights.top) && std::isfinite(log_weight_[parent])) {
        return pick(weight_.data(), u * weights.total);
      }
    }
    return parent;
  }

  Index pick(const double* weight, double target) const {
    const Index last = last_weighted(weight, shape_.count);
    Index i = 0;
    while (i < last && (target -= weight[i]) > 0) ++i;
    return i;
  }

  Filter& filter_;
  Shape shape_;
  Stage* density_;
  Array later_, log_weight_, weight_;
};

}  // namespace pystanpf

#endif
