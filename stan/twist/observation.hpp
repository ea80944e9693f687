// The observation's log density near one point of a path, as the stand-in's quadratic.
//
// It comes from differences across the lanes of one call. For a continuous model they span the
// state's own spread, at the nodes of Gauss-Hermite's three-point rule, so they average the slope
// and the curvature over where the particles will be, and are not misled by a kink.
#ifndef PYSTANPF_TWIST_OBSERVATION_HPP
#define PYSTANPF_TWIST_OBSERVATION_HPP

#include "probe.hpp"
#include "stand_in.hpp"

namespace pystanpf::twist {

class ObservationFit {
 public:
  ObservationFit(Kernel& kernel, Index size)
      : size_(size),
        discrete_(kernel.discrete()),
        whole_(kernel.whole_state()),
        probe_(kernel, size),
        reads_(size) {}

  const std::vector<Index>& reads() const { return reads_.read(); }

  // Looks for more components that the observation reads, near the site's centre.
  void find_reads(int t, const Site& site, const Vector& sd) {
    const std::vector<Index>& unread = reads_.unread();
    if (unread.empty()) return;
    probe_.reset(1 + unread.size());
    for (Index d = 0; d < size_; ++d) {
      fill(probe_.state(d), probe_.lanes(), site.centre[d] + 0.1 * std::fabs(askew(d)) * sd[d]);
    }
    for (Index k = 0; k < Index(unread.size()); ++k)
      probe_.state(unread[k])[1 + k] += sd[unread[k]] + whole_;
    probe_.observe(t);
    const double* log_g = probe_.log_weight();
    reads_.learn([&](Index k) { return log_g[1 + k] != log_g[0] || (whole_ && !probe_.alive(0)); });
  }

  // The Cholesky factor of the block of `covariance` that the observation reads.
  void factorise(const Matrix& covariance, Matrix& root) const {
    const Index count = reads().size();
    root.reset(count, count);
    for (Index a = 0; a < count; ++a) {
      for (Index b = 0; b <= a; ++b) root[a][b] = covariance[reads()[a]][reads()[b]];
    }
    cholesky(root);
  }

  // Sets the site's G. Returns whether g is positive all around the centre.
  bool fit(int t, const Matrix& covariance, Site& site) {
    site.observation.reset(size_ + 1, size_ + 1);
    if (discrete_) return fit_skewed(t, covariance, site);
    factorise(covariance, fit_.root);
    const double width = closing_in(t, site.centre, std::sqrt(3.0));
    if (width > 0) fit_.write(reads(), kInfinity, site);
    return width > 1;
  }

  // The largest of 1, 1/2, 1/4, ... of a step from the centre that the site's G still describes.
  double trusted(int t, const Site& site, const double* step) {
    constexpr Index kHalvings = 16;
    probe_.reset(kHalvings + 1);
    double slope = 0, curvature = 0;
    for (Index d = 0; d < size_; ++d) {
      fill(probe_.state(d), probe_.lanes(), site.centre[d]);
      for (Index k = 0; k < kHalvings; ++k) probe_.state(d)[k] += step[d] / (1 << k);
      slope -= site.observation[d][size_] * step[d];
      curvature += step[d] * inner(site.observation[d], step, size_);
    }
    probe_.observe(t);
    if (!probe_.alive(kHalvings)) return 1;
    double share = 1;
    for (Index k = 0; k < kHalvings; ++k, share /= 2) {
      const double promised = share * (slope - 0.5 * share * curvature);
      const double gained = probe_.log_weight()[k] - probe_.log_weight()[kHalvings];
      if (gained >= promised - 0.75 * std::fabs(promised) - 1) break;
    }
    return share;
  }

 private:
  static constexpr double kNarrowest = 1e-3;  // In sds.
  static constexpr double kTangent = 0.25;    // Likewise: narrow enough to give a tangent.
  static constexpr double kLeastCount = 0.7;  // Nearer to zero, a fraction is nothing like a count.
  static constexpr double kPlausible = 4;     // Nats below the peak of g.
  static constexpr int kMostClimbs = 2;

  // Distances along a line.
  struct Peak {
    double top;        // To the highest point of g.
    double plausible;  // To the nearest point that is nearly as high.
  };

  // A count's density is skewed, and may fall off a cliff at zero. So this takes the tangent, at a
  // point where the observation is plausible. The curvature is then raised until the quadratic
  // peaks no farther off than g does, which for a Poisson count makes it Fisher's information.
  bool fit_skewed(int t, const Matrix& covariance, Site& site) {
    const Index count = reads().size();
    point_ = site.centre, wider_ = covariance;
    for (Index d : reads()) {
      if (whole_) wider_[d][d] += 0.25;
      if (whole_ && point_[d] >= 0) point_[d] = std::hypot(point_[d], kLeastCount);
    }
    factorise(wider_, fit_.root);
    for (int climbs = 0;; ++climbs) {
      const bool alive = closing_in(t, point_, kTangent) > 0;
      const double slope = alive ? std::sqrt(inner(fit_.slope[0], fit_.slope[0], count)) : 0;
      if (alive && slope < 1e-9) break;
      axis_.resize(count), line_.assign(size_, 0.0);
      for (Index a = 0; a < count; ++a) axis_[a] = alive ? fit_.slope[a][0] / slope : 1;
      for (Index a = 0; a < count; ++a) {
        line_[reads()[a]] = inner(fit_.root[a], axis_.data(), count);
      }
      const Peak peak = climb(t, alive ? fit_.value : -kInfinity);
      if (peak.plausible > 0 && climbs < kMostClimbs) {
        add_row(peak.plausible, line_.data(), size_, point_.data());
        continue;
      }
      if (!alive) return false;
      if (peak.top > 2 * kTangent) raise_curvature(slope / peak.top);
      break;
    }
    fit_.write(reads(), kInfinity, site);
    for (Index d = 0; d < size_; ++d) point_[d] = site.centre[d] - point_[d];
    recentre(site.observation, point_.data(), 1);
    return true;
  }

  // From point_, whose log g is `here`, along line_: by doublings, and then evenly near the best.
  Peak climb(int t, double here) {
    constexpr Index kPoints = 16;
    double at[2 * kPoints], log_g[2 * kPoints];
    Index best = 0;
    for (const Index first : {Index{0}, kPoints}) {
      const double low = first && best ? at[best - 1] : 0, high = first ? 2 * at[best] : 0;
      probe_.reset(kPoints);
      for (Index k = 0; k < kPoints; ++k) {
        at[first + k] = first ? low + (high - low) * k / kPoints : kTangent * (1 << k);
        for (Index d = 0; d < size_; ++d) probe_.state(d)[k] = point_[d] + at[first + k] * line_[d];
      }
      probe_.observe(t);
      std::copy_n(probe_.log_weight(), kPoints, log_g + first);
      best = std::max_element(log_g + first, log_g + first + kPoints) - log_g;
    }
    const double enough = log_g[best] - kPlausible;
    Peak peak{at[best], here < enough ? at[best] : 0};
    for (Index k = 0; k < 2 * kPoints; ++k) {
      if (log_g[k] > enough) peak.plausible = std::min(peak.plausible, at[k]);
    }
    return peak;
  }

  // To at least `least` along axis_.
  void raise_curvature(double least) {
    const Index count = axis_.size();
    Matrix& h = fit_.curvature;
    for (Index a = 0; a < count; ++a) least -= axis_[a] * inner(h[a], axis_.data(), count);
    for (Index a = 0; a < count; ++a) {
      add_row(std::fmax(least, 0) * axis_[a], axis_.data(), count, h[a]);
    }
  }

  // Where the density ends nearby, the points close in. Returns the width that served, or 0.
  double closing_in(int t, const Vector& centre, double width) {
    for (; width > kNarrowest; width /= 8) {
      if (differences(t, centre, width)) return width;
    }
    return 0;
  }

  // After the centre, the points come in opposite pairs: along each axis of the root, and then
  // along the sum of each two.
  bool differences(int t, const Vector& centre, double width) {
    const Index count = reads().size(), points = 1 + count * (count + 1);
    probe_.reset(points);
    for (Index d = 0; d < size_; ++d) fill(probe_.state(d), probe_.lanes(), centre[d]);
    for (Index j = 0; j < count; ++j) {
      double* x = probe_.state(reads()[j]) + 1;
      const double* root = fit_.root[j];
      const auto pair = [&](double step) { *x++ += width * step, *x++ -= width * step; };
      for (Index a = 0; a < count; ++a) pair(root[a]);
      for (Index a = 0; a < count; ++a) {
        for (Index b = 0; b < a; ++b) pair(root[a] + root[b]);
      }
    }
    probe_.observe(t);
    const double *f = probe_.log_weight(), middle = *f++, scale = 1 / (width * width);
    fit_.reset(count), fit_.value = middle;
    Matrix& h = fit_.curvature;
    for (Index a = 0; a < count; ++a, f += 2) {
      fit_.slope[a][0] = (f[0] - f[1]) / (2 * width);
      h[a][a] = (2 * middle - f[0] - f[1]) * scale;
    }
    for (Index a = 0; a < count; ++a) {
      for (Index b = 0; b < a; ++b, f += 2) {
        h[a][b] = h[b][a] = ((2 * middle - f[0] - f[1]) * scale - h[a][a] - h[b][b]) / 2;
      }
    }
    return h.finite();
  }

  const Index size_;
  const bool discrete_, whole_;
  Probe probe_;
  Reads reads_;
  Quadratic fit_;
  Matrix wider_;
  Vector point_, axis_, line_;  // The line is the root times the axis.
};

}  // namespace pystanpf::twist

#endif
