// The model's derivatives near one point of a path, as one step of the stand-in.
//
// They are differences across the lanes of a single call. Those of log g span the state's own
// spread, at the nodes of Gauss-Hermite's three-point rule, so they average the slope and the
// curvature over where the particles will be, and are not misled by a kink.
#ifndef PYSTANPF_TWIST_LOCAL_HPP
#define PYSTANPF_TWIST_LOCAL_HPP

#include "../filter/noise.hpp"
#include "probe.hpp"
#include "stand_in.hpp"

namespace pystanpf::twist {

class LocalFit {
 public:
  LocalFit(Kernel& kernel, Index size, Index steps)
      : size_(size),
        probe_(kernel, size),
        reads_(size),
        plain_({0, kFewestPoints, steps, 0}, false) {}

  const std::vector<Index>& reads() const { return reads_.read(); }
  // The state that the last fit_move had the model make.
  const Vector& reached() const { return reached_; }

  // Linearises the move at `last`, the previous step's centre, whose sds are `sd`, and at the
  // site's noise. The site's map still lacks its constant: `image` gets the state that it must give
  // there for e = 0. Call it for t = 1, 2, ... in turn.
  void fit_move(int t, const Vector& last, const Vector& sd, Site& site, Vector& image) {
    from_ = last;
    if (t == 1) reached_ = last;
    // A linear update can leave the model's support. The last state that the model made is in it.
    for (int retreat = 1; !run_move(t, sd, site.noise); ++retreat) {
      if (retreat > kRetreats) return fit_blindly(t, site, image);
      const double kept = retreat < kRetreats ? 0.5 : 0;
      for (Index d = 0; d < size_; ++d) from_[d] = reached_[d] + kept * (from_[d] - reached_[d]);
      for (double& e : site.noise) e *= kept;
    }
    const Index draws = noise_.used();
    site.noise.resize(draws);
    site.move.reset(size_ + 1, size_ + 1), site.move[size_][size_] = 1;
    site.loading.reset(draws, size_ + 1), site.residual.reset(0, size_ + 1);
    site.bent = false;
    for (Index d = 0; d < size_; ++d) {
      const double* x = probe_.state(d);
      double miss = x[1] - x[0], scale = 0;
      const auto slope = [&](Index j) {  // For each sd of input j.
        const double rise = probe_.alive(2 + j) ? (x[2 + j] - x[0]) * (1 / kNudge) : 0;
        miss -= rise * askew(j), scale += std::fabs(rise);
        return rise;
      };
      image[d] = reached_[d] = x[0];
      for (Index j = 0; j < size_; ++j) {
        site.move[d][j] = sd[j] > 0 ? slope(j) / sd[j] : 0;
        image[d] += site.move[d][j] * (last[j] - from_[j]);
      }
      for (Index k = 0; k < draws; ++k) {
        site.loading[k][d] = slope(size_ + k);
        image[d] -= site.loading[k][d] * site.noise[k];
      }
      site.bent |= t > 1 && !(std::fabs(miss) <= kStraight * scale);
    }
  }

  // Looks for more components that the observation reads, near the site's centre.
  void find_reads(int t, const Site& site, const Vector& sd) {
    const std::vector<Index>& unread = reads_.unread();
    if (unread.empty()) return;
    probe_.reset(1 + unread.size());
    for (Index d = 0; d < size_; ++d) {
      fill(probe_.state(d), probe_.lanes(), site.centre[d] + 0.1 * askew(d) * sd[d]);
    }
    for (Index k = 0; k < Index(unread.size()); ++k)
      probe_.state(unread[k])[1 + k] += sd[unread[k]];
    probe_.observe(t);
    reads_.learn([&](Index k) { return probe_.log_weight()[1 + k] != probe_.log_weight()[0]; });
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

  // Fits log g around the site's centre. Where the density ends nearby, the points close in.
  // Returns whether they had no need to.
  bool fit_observation(int t, const Matrix& covariance, Site& site) {
    factorise(covariance, fit_.root);
    for (double width = std::sqrt(3.0); width > kNudge; width /= 8) {
      if (!differences(t, site.centre, width)) continue;
      fit_.write(reads(), kInfinity, site);
      return width > 1;
    }
    site.observation.reset(size_ + 1, size_ + 1);
    return false;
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
  static constexpr double kNudge = 1e-3;     // In sds.
  static constexpr double kStraight = 1e-5;  // Above the rounding of a difference over kNudge.
  static constexpr Index kFewestPoints = 8, kRetreats = 3;

  // The plain noise of a few particles, over and over along a row of any length.
  class Repeated final : public StepNoise {
   public:
    StepNoise* of(StepNoise* few, Index lanes) {
      few_ = few, lanes_ = lanes, rows_ = &none_;
      pool_.rewind();
      return this;
    }

   private:
    const double* make_row(Kind kind, Index slot) override {
      const double* from = few_->row(kind, slot);
      double* const row = pool_.take(lanes_);
      for (Index i = 0; i < lanes_; ++i) row[i] = from[i % kFewestPoints];
      return row;
    }

    StepNoise* few_ = nullptr;
    Index lanes_ = 0;
    RowPool pool_;
    std::vector<const double*> none_;
  };

  // A direction that no model is likely to treat as special, in sds.
  static double askew(Index j) { return (j % 2 ? -1 : 1) * (0.3 + 0.03 * (j % 7)); }

  // Point 0 is the centre, point 1 moves every input, and each later one nudges one input.
  // Returns whether the centre lived, with all its noise given. It may learn of more noise.
  bool run_move(int t, const Vector& sd, Vector& noise, bool learn = true) {
    const Index slots = noise.size();
    probe_.reset(std::max(2 + size_ + slots, kFewestPoints));
    noise_.reset(slots, probe_.lanes(), repeated_.of(plain_.at(t), probe_.lanes()));
    const auto spread = [&](double* row, Index j, double centre, double scale) {
      fill(row, probe_.lanes(), centre);
      row[1] += askew(j) * scale, row[2 + j] += kNudge * scale;
    };
    for (Index d = 0; d < size_; ++d) spread(probe_.previous(d), d, from_[d], sd[d]);
    for (Index k = 0; k < slots; ++k) spread(noise_.normal(k), size_ + k, noise[k], 1);
    probe_.move(t, noise_);
    if (noise_.used() <= slots) return probe_.alive(0);
    if (!learn || noise_.used() > kMostSteered) return false;
    noise.resize(noise_.used());
    return run_move(t, sd, noise, false);
  }

  // Where there is no derivative, the step is not steered, and a few plain draws carry the path on.
  void fit_blindly(int t, Site& site, Vector& image) {
    probe_.reset(kFewestPoints);
    for (Index d = 0; d < size_; ++d) fill(probe_.previous(d), probe_.lanes(), from_[d]);
    probe_.move(t, *plain_.at(t));
    site.clear_move();
    site.residual.reset(size_, size_ + 1);
    for (Index d = 0; d < size_; ++d) {
      double count = 0, mean = from_[d], squares = 0;
      for (Index i = 0; i < kFewestPoints; ++i) {
        if (!probe_.alive(i)) continue;
        const double x = probe_.state(d)[i], before = x - mean;
        mean += before / ++count, squares += before * (x - mean);
      }
      image[d] = reached_[d] = mean;
      site.residual[d][d] = count > 1 ? std::sqrt(std::fmax(squares, 0) / (count - 1)) : 0;
    }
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
  Probe probe_;
  Reads reads_;
  Noise plain_;  // For slots that a step has not been seen to use.
  Repeated repeated_;
  GivenNoise noise_;
  Vector from_, reached_;
  Quadratic fit_;
};

}  // namespace pystanpf::twist

#endif
