// The move's derivatives near one point of a path, as one step of the stand-in.
//
// They are differences across the lanes of a single call: one lane for each component of the state,
// each slot of noise, and each draw that is tilted. A Pack is so wide that this takes about as long
// as a reverse pass would, and it needs no more generated code.
#ifndef PYSTANPF_TWIST_MOVE_HPP
#define PYSTANPF_TWIST_MOVE_HPP

#include "../filter/noise.hpp"
#include "means.hpp"
#include "probe.hpp"

namespace pystanpf::twist {

class MoveFit {
 public:
  MoveFit(Kernel& kernel, Index size, Index steps)
      : size_(size),
        discrete_(kernel.discrete()),
        whole_(kernel.whole_state()),
        tilts_(kernel.tilts()),
        probe_(kernel, size),
        plain_({0, kFewestPoints, steps, 0}, false) {}

  // The state that the last fit had the model make.
  const Vector& reached() const { return reached_; }

  // Linearises the move at `last`, the previous step's centre, whose sds are `sd`, and at the
  // site's noise. The site's map still lacks its constant: `image` gets the state that it must give
  // there for e = 0. Call it for t = 1, 2, ... in turn. See Means for the `forecast`.
  void fit(int t, const Vector& last, const Vector& sd, Site& site, Vector& image,
           const double* forecast = nullptr) {
    from_ = last;
    if (t == 1) reached_ = last;
    // A linear update can leave the model's support. The last state that the model made is in it.
    for (int retreat = 1; !run_move(t, sd, site, forecast); ++retreat) {
      if (retreat > kRetreats) return fit_blindly(t, site, image);
      const double kept = retreat < kRetreats ? 0.5 : 0;
      for (Index d = 0; d < size_; ++d) from_[d] = reached_[d] + kept * (from_[d] - reached_[d]);
      for (double& e : site.noise) e *= kept;
      forecast = nullptr;
    }
    const Index slots = noise_.used(), draws = site.draws.size();
    site.noise.resize(slots);
    site.move.reset(size_ + 1, size_ + 1), site.move[size_][size_] = 1;
    site.loading.reset(slots, size_ + 1), site.residual.reset(0, size_ + 1);
    site.effect.reset(draws, size_ + 1);
    site.bent = false;
    for (Index d = 0; d < size_; ++d) {
      const double* x = probe_.state(d);
      const auto slope = [&](Index j) {
        return nudges_[j] > 0 && probe_.alive(2 + j) ? (x[2 + j] - x[0]) / nudges_[j] : 0;
      };
      double miss = x[1] - x[0], scale = 0;
      const auto explain = [&](Index j, double rise) {
        miss -= rise * askew(j), scale += std::fabs(rise);
      };
      image[d] = reached_[d] = x[0];
      for (Index j = 0; j < size_; ++j) {
        explain(j, (site.move[d][j] = slope(j)) * sd[j]);
        image[d] += site.move[d][j] * (last[j] - from_[j]);
      }
      for (Index k = 0; k < slots; ++k) {
        explain(size_ + k, site.loading[k][d] = slope(size_ + k));
        image[d] -= site.loading[k][d] * site.noise[k];
      }
      for (Index k = 0; k < draws; ++k) site.effect[k][d] = slope(nudges_.size() - draws + k);
      site.bent |= t > 1 && !(std::fabs(miss) <= kStraight * scale);
    }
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

  // Point 0 is the centre, point 1 moves every input, and each later one nudges one input.
  // Returns whether the centre lived, with all its noise given. It may learn of more noise.
  bool run_move(int t, const Vector& sd, Site& site, const double* forecast, bool learn = true) {
    const Index slots = site.noise.size(), inputs = size_ + slots, draws = site.draws.size();
    nudges_.clear();
    for (Index d = 0; d < size_; ++d) {
      nudges_.push_back(kNudge * (whole_ ? std::ceil(sd[d] + kNudge) : sd[d]));
    }
    // A whole number that is not tilted has no slope, so its difference must span its spread.
    for (Index k = 0; k < slots; ++k) {
      nudges_.push_back(discrete_ && noise_.read_as_uniform(k) ? 1 : kNudge);
    }

    probe_.reset(std::max(2 + inputs + draws, kFewestPoints));
    noise_.reset(slots, probe_.lanes(), repeated_.of(plain_.at(t), probe_.lanes()));
    const auto spread = [&](double* row, Index j, double centre, double scale) {
      fill(row, probe_.lanes(), centre);
      row[1] += askew(j) * scale, row[2 + j] += nudges_[j];
    };
    for (Index d = 0; d < size_; ++d) spread(probe_.previous(d), d, from_[d], sd[d]);
    for (Index k = 0; k < slots; ++k) spread(noise_.normal(k), size_ + k, site.noise[k], 1);
    probe_.move(
        t, noise_,
        tilts_ ? means_.nudged(site, forecast, probe_.lanes(), 2 + inputs, nudges_) : nullptr);
    if (tilts_) site.draws.resize(means_.used());
    const Index wanted = site.draws.size();
    if (noise_.used() <= slots && wanted <= draws) return probe_.alive(0);
    if (!learn || noise_.used() + wanted > kMostSteered) return false;
    site.noise.resize(noise_.used());
    return run_move(t, sd, site, nullptr, false);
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

  const Index size_;
  const bool discrete_, whole_, tilts_;
  Probe probe_;
  Means means_;
  Noise plain_;  // For slots that a step has not been seen to use.
  Repeated repeated_;
  GivenNoise noise_;
  Vector from_, reached_;
  Vector nudges_;  // One for each component, each slot and each tilted draw.
};

}  // namespace pystanpf::twist

#endif
