// Fits the stand-in to a path, and the path to the data.
//
// An iterated Kalman filter finds a first path. Each Gauss-Newton sweep then solves the stand-in,
// moves the path to its smoothed means, and fits it again there. Nothing is random, and the fit
// that the sweeps settle on is smooth in the parameters.
//
// Where draws are tilted, a sweep follows the model itself, with each draw at its tilted mean. So
// that path never leaves the support, and it settles on the saddlepoint.
#ifndef PYSTANPF_TWIST_SWEEPS_HPP
#define PYSTANPF_TWIST_SWEEPS_HPP

#include "../filter/series.hpp"
#include "move.hpp"
#include "observation.hpp"

namespace pystanpf::twist {

class Sweeps {
 public:
  Sweeps(Kernel& kernel, const Series& series, Index size)
      : series_(series),
        size_(size),
        tilts_(kernel.tilts()),
        move_(kernel, size, series.steps()),
        observation_(kernel, size),
        positive_(size, kernel.whole_state()),
        image_(size) {}

  // The sweeps stop once one moves no state by more than `farthest` sds. After the `usual` number,
  // it is enough that the steps move by less than `mean` on average.
  struct Effort {
    int usual, most;
    double farthest, mean;
  };

  // Returns whether the path settled.
  bool fit(StandIn& sites, Effort effort) {
    filter(sites);
    for (int sweep = 1; sweep <= effort.most; ++sweep) {
      solver_.solve(sites);
      const Movement moved = smooth(sites, sweep <= kFullSweeps ? 1 : 0.5);
      if (moved.farthest < effort.farthest) return true;
      if (sweep >= effort.usual && moved.mean < effort.mean) return true;
    }
    return false;
  }

  // After a fit: the components that are whole numbers, and were never negative.
  std::vector<Index> counts() const {
    std::vector<Index> found;
    for (Index d = 0; d < size_; ++d) {
      if (positive_[d]) found.push_back(d);
    }
    return found;
  }

 private:
  struct Movement {
    double farthest = 0, mean = 0;  // Over the steps, in sds.
  };

  static constexpr int kFullSweeps = 6;  // A path that still moves is swinging between two others.
  static constexpr int kMostUpdates = 20;
  static constexpr double kNear = 2;  // In sds: log g was fitted across about this much.

  void filter(StandIn& sites) {
    start();
    for (int t = 1; t <= series_.steps(); ++t) {
      Site& site = sites[t - 1];
      site.clear(size_);
      if (t > 1) site.noise.resize(sites[t - 2].noise.size());
      if (t > 1) site.draws.resize(sites[t - 2].draws.size());
      move_.fit(t, t > 1 ? sites[t - 2].centre : origin_, sd_, site, image_);
      site.centre = move_.reached();
      sandwich(site.move, covariance_, a_);
      add_cross(1, site.loading, site.loading, covariance_);
      add_cross(1, site.residual, site.residual, covariance_);
      if (!site.draws.empty()) add_draws(site, covariance_);
      for (Index d = 0; d < size_; ++d) positive_[d] = positive_[d] && site.centre[d] >= 0;
      take_sds();
      if (series_.observed(t)) update(t, site);
      set_constant(site);
    }
  }

  // Conditions on y_t, and fits log g again for as long as that changes the state's law by much.
  void update(int t, Site& site) {
    observation_.find_reads(t, site, sd_);
    const std::vector<Index>& reads = observation_.reads();
    // The predicted state is image + C'u + what the observation does not see.
    observation_.factorise(covariance_, a_);
    seen_.reset(reads.size(), size_ + 1);
    for (Index a = 0; a < seen_.rows(); ++a) std::copy_n(covariance_[reads[a]], size_, seen_[a]);
    solve_lower(a_, seen_);
    unseen_ = covariance_;
    add_cross(-1, seen_, seen_, unseen_);

    for (int round = 0; round < kMostUpdates; ++round) {
      site.roomy = observation_.fit(t, covariance_, site);
      gain_.fit(site.observation, seen_);
      if (gain_.rank() == 0) return;
      for (Index d = 0; d < size_; ++d) mean_[0][d] = image_[d] - site.centre[d];
      steer_mean(gain_, seen_);
      covariance_ = unseen_;
      add_cross(1, spread_, spread_, covariance_);
      keep_positive(site);
      const double moved = distance();
      bool narrowed = false;
      for (Index d : reads) narrowed |= 4 * covariance_[d][d] < sd_[d] * sd_[d];
      take_sds();
      shift(site, moved < 1 && site.roomy ? 1 : observation_.trusted(t, site, mean_[0]));
      if (moved < 1 && !narrowed) return;
    }
  }

  Movement smooth(StandIn& sites, double damping) {
    Movement movement;
    start();
    for (int t = 1; t <= series_.steps(); ++t) {
      Site& site = sites[t - 1];
      entering_sd_ = sd_;
      advance(site);
      const Vector& last = t > 1 ? sites[t - 2].centre : origin_;
      const double moved = tilts_ ? follow(t, last, site) : step_towards(t, last, site, damping);
      movement.farthest = std::max(movement.farthest, moved);
      movement.mean += moved / series_.steps();
      set_constant(site);
      if (series_.observed(t)) site.roomy = observation_.fit(t, covariance_, site);
    }
    return movement;
  }

  // These two move the site and fit its move there. They return how far off it was, in sds.
  double step_towards(int t, const Vector& last, Site& site, double share) {
    const double moved = distance();
    if (series_.observed(t) && (moved > kNear || !site.roomy)) {
      share *= observation_.trusted(t, site, mean_[0]);
    }
    add_row(share, mean_[0], size_, site.centre.data());
    for (Index k = 0; k < noise_.columns(); ++k) {
      site.noise[k] += share * (noise_[0][k] - site.noise[k]);
    }
    move_.fit(t, last, entering_sd_, site, image_);
    return moved;
  }

  double follow(int t, const Vector& last, Site& site) {
    std::copy_n(noise_[0], noise_.columns(), site.noise.begin());
    move_.fit(t, last, entering_sd_, site, image_, site.draws.empty() ? nullptr : mean_[0]);
    for (Index d = 0; d < size_; ++d) mean_[0][d] = move_.reached()[d] - site.centre[d];
    site.centre = move_.reached();
    return distance();
  }

  // The smoothed law of this step's state and noise, from that of the last state. The mean
  // leaves out the tilted draws.
  void advance(const Site& site) {
    a_ = mean_;
    for (Index d = 0; d < size_; ++d) mean_[0][d] = inner(site.move[d], a_[0], size_ + 1);
    sandwich(site.move, covariance_, a_);
    const Gain& gain = site.gain;
    noise_.reset(1, site.loading.rows());
    if (gain.rank() > 0) {
      steer_mean(gain, site.steered_loading(a_));
      // With W = spread and U = pull, the covariance S becomes (I - W'U) S (I - W'U)' + W'W.
      for (int side = 0; side < 2; ++side) {
        multiply(gain.pull, covariance_, a_);
        add_cross(-1, spread_, a_, covariance_);
        transpose(covariance_, a_), std::swap(covariance_, a_);
      }
      add_cross(1, spread_, spread_, covariance_);
      solve_upper(gain.root, white_);
      site.basis.rows() ? add_cross(1, white_, site.basis, noise_) : transpose(white_, noise_);
    }
    if (!site.draws.empty()) condition_draws(site);
    add_cross(1, site.residual, site.residual, covariance_);
    if (!mean_.finite() || !covariance_.finite()) start(), noise_.reset(1, 0);
    take_sds();
  }

  void add_draws(const Site& site, Matrix& covariance) const {
    for (Index k = 0; k < Index(site.draws.size()); ++k) {
      const double* effect = site.effect[k];
      for (Index d = 0; d < size_; ++d) {
        add_row(site.draws[k].variance * effect[d], effect, size_, covariance[d]);
      }
    }
  }

  // The draws add noise of covariance W to a state whose form is Q. Given the data, a change in
  // that state passes through I - W Q, and the noise has the covariance (I - W Q) W.
  void condition_draws(const Site& site) {
    Matrix& w = spread_of_draws_;
    w.reset(size_ + 1, size_ + 1), map_.reset(size_ + 1, size_ + 1);
    add_draws(site, w);
    for (Index d = 0; d <= size_; ++d) map_[d][d] = 1;
    add_cross(-1, w, site.untold, map_);
    sandwich(map_, covariance_, a_);
    multiply(map_, w, a_);
    add_row(1, a_[0], size_ * (size_ + 1), covariance_[0]);
  }

  // A linear update can take a count below zero.
  void keep_positive(const Site& site) {
    for (Index d = 0; d < size_; ++d) {
      if (positive_[d]) mean_[0][d] = std::max(mean_[0][d], -0.9 * site.centre[d]);
    }
  }

  // Adds the mean of the steered noise's effect to mean_.
  void steer_mean(const Gain& gain, const Matrix& loading) {
    white_.reset(gain.rank(), 1);
    for (Index a = 0; a < gain.rank(); ++a)
      white_[a][0] = -inner(gain.pull[a], mean_[0], size_ + 1);
    spread_ = loading;
    solve_lower(gain.root, spread_);
    add_cross(1, white_, spread_, mean_);
  }

  // Moves the centre by a share of mean_, and rewrites G about it.
  void shift(Site& site, double share) {
    recentre(site.observation, mean_[0], share);
    add_row(share, mean_[0], size_, site.centre.data());
  }

  void set_constant(Site& site) const {
    for (Index d = 0; d < size_; ++d) site.move[d][size_] = image_[d] - site.centre[d];
  }

  double distance() const {
    double most = 0;
    for (Index d = 0; d < size_; ++d) {
      if (sd_[d] > 0) most = std::max(most, std::fabs(mean_[0][d]) / sd_[d]);
    }
    return most;
  }

  void start() {
    mean_.reset(1, size_ + 1), mean_[0][size_] = 1;
    covariance_.reset(size_ + 1, size_ + 1);
    sd_.assign(size_, 0.0), origin_ = sd_;
  }

  void take_sds() {
    if (!covariance_.finite()) covariance_.reset(size_ + 1, size_ + 1);
    for (Index d = 0; d < size_; ++d) sd_[d] = std::sqrt(std::max(covariance_[d][d], 0.0));
  }

  const Series& series_;
  const Index size_;
  const bool tilts_;
  MoveFit move_;
  ObservationFit observation_;
  std::vector<bool> positive_;  // By component: a whole number that has never been negative.
  Solver solver_;
  Gain gain_;
  Matrix mean_, covariance_, noise_;  // Of v about the site's centre, and the mean of e.
  Matrix seen_, unseen_, spread_, white_, spread_of_draws_, map_, a_;
  Vector image_, origin_, sd_, entering_sd_;
};

}  // namespace pystanpf::twist

#endif
