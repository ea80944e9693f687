// The twisted step: steers each particle's noise towards the data to come, and weighs it for that.
//
// Let psi_t(x) be the stand-in's p(y_{t+1}..y_T | x), and q its law of the noise. Particles leave
// step t with their filtering weights times h_t = s_t psi_t + a_t, where s_t makes h_t average 1.
// In the next step a particle keeps its plain noise, of density n, with probability a_t / h_t, and
// otherwise draws from q. So that step multiplies its weight by
//
//   g h_{t+1} / (s_t psi_t q / n + a_t).
//
// The h cancel along every path, so the estimate is unbiased whatever the fit. The constant a_t is
// the defence: that share of the particles runs as a bootstrap filter, and no filtering weight
// exceeds g / a_t. It grows where they find weight that the stand-in does not know of.
#ifndef PYSTANPF_TWIST_STEERING_HPP
#define PYSTANPF_TWIST_STEERING_HPP

#include "../filter/weights.hpp"
#include "../resample/resampler.hpp"
#include "means.hpp"
#include "probe.hpp"
#include "tilting.hpp"

namespace pystanpf::twist {

class Steering final : public Stage {
 public:
  // `key` chooses the unsteered particles.
  Steering(Kernel& kernel, const Shape& shape, const StandIn& sites, bool defended,
           std::uint64_t key)
      : move_{kernel.stage(Role::move, false), kernel.stage(Role::move, true)},
        shape_(shape),
        sites_(sites),
        defended_(defended),
        key_(key),
        scales_(sites.size()),
        probe_(kernel, shape.size),
        tilting_(shape),
        rows_(5 * shape.lanes),
        v_(shape.size),
        m_(shape.size),
        plain_(shape.size),
        steered_(shape.size) {
    scales_[0] = {kFirstDefence, std::log(kFirstDefence), std::log1p(-kFirstDefence)};
  }

  // These components are whole numbers that stay at zero or above.
  void set_counts(std::vector<Index> components) { counts_ = std::move(components); }

  Index kept_rows() const override { return move_[0]->kept_rows(); }

  void forward(const Step& step) override {
    move_[step.t == 1]->forward(steer(step));
    for (Index i = 0; i < step.lanes; i += kLanes) {
      const Pack mixed = log_h(step.t - 1, load(ratio() + i));
      store(ratio() + i, smaller(mixed, kInfinity));  // A dead particle's may be NaN.
      store(step.log_weight + i, larger(load(step.log_weight + i) - mixed, -kInfinity));
    }
    if (defended_) copy(step.log_weight, step.lanes, unobserved());
  }

  // After the observation: from filtering weights to twisted ones.
  void weigh_ahead(const Step& step) {
    if (step.t == Index(sites_.size())) return;
    const Site& site = sites_[step.t - 1];
    for (Index i = 0; i < step.lanes; i += kLanes) {
      deviate(site, step.state, i);
      const Pack log_weight = load(step.log_weight + i), psi = log_ahead(site);
      store(log_psi() + i, psi);
      if (!defended_) continue;
      store(blind() + i, quick_exp(scales_[step.t - 1].log_share - load(ratio() + i)));
      store(ratio() + i, log_weight + psi);
      const Pack surplus = log_weight - load(unobserved() + i) - log_form(site.observation, v_);
      store(unobserved() + i, select(surplus > kSurprise, Pack(1.0), Pack(0.0)));
    }
    scales_[step.t] = defended_ ? balance(step) : scales_[0];
    apply_twist(step);
  }

  // Likewise for a cloud with normalised weights from another run, under the defence at which a run
  // starts.
  void resume(const Step& step) {
    const Site& site = sites_[step.t - 1];
    for (Index i = 0; i < step.lanes; i += kLanes) {
      deviate(site, step.state, i);
      store(log_psi() + i, log_ahead(site));
      store(ratio() + i, load(step.log_weight + i) + load(log_psi() + i));
    }
    const double twisted = exponentiate(ratio(), step.lanes, weight(), step.state).log_total();
    scales_[step.t] = scales_[0];
    if (std::isfinite(twisted)) scales_[step.t].log_scale -= twisted;
    apply_twist(step);
  }

  // From the twisted log-weights of step t back to the filtering ones.
  void untwist(int t, const double* state, double* log_weight) {
    for (Index i = 0; i < shape_.lanes; i += kLanes) {
      deviate(sites_[t - 1], state, i);
      store(log_weight + i, load(log_weight + i) - log_h(t, log_ahead(sites_[t - 1])));
    }
  }

  // The reverse passes hold the steered noise fixed, and with it q and the twist. Copies inherit h
  // as a constant that cancels. A resampler that blends, and has no defence, moves the particles
  // between psi's two appearances, so there its slope counts.
  void weigh_ahead_reverse(const Step& step) {
    if (!defended_) add_slope(1, sites_[step.t - 1], step.state, step, step.state_adj);
  }
  void reverse(const Step& step) override {
    move_[step.t == 1]->reverse(steer(step));
    if (defended_ || step.t == 1) return;
    add_slope(-1, sites_[step.t - 2], step.previous, step, step.previous_adj);
  }
  void reverse_score(const Step& step) override { move_[step.t == 1]->reverse_score(steer(step)); }

  // The noise that the last step's particles drew with.
  GivenNoise& noise() { return noise_; }

 private:
  // Where the twist is right, unsteered particles are wasted, and rounding their number is noise.
  static constexpr double kFirstDefence = 0.25, kLeastDefence = 1. / 128;
  static constexpr double kLeastDefenceIfBent = 1. / 32;  // Such a move can make a second mode.
  static constexpr double kLeastDefenceIfLoose = 0.1;
  static constexpr double kCountOffset = 0.3;
  static constexpr double kSurprise = 4;        // Nats by which log g exceeds the stand-in's.
  static constexpr double kMostDefence = 0.75;  // What is left can still prove the twist right.
  static constexpr double kMemory = 0.9;        // The defence falls by this factor at most.
  static constexpr double kDoubtMemory = 0.98;  // A model that had a second mode will have more.
  static constexpr double kLargestLog = 1e12;

  struct Scale {
    double share, log_share, log_scale;  // a, log a and log s.
    double doubt = 0;                    // The part of the defence that surprises have called for.
  };

  double* ratio() const { return rows_.data(); }
  double* log_psi() const { return ratio() + shape_.lanes; }
  double* unobserved() const { return ratio() + 2 * shape_.lanes; }
  double* weight() const { return ratio() + 3 * shape_.lanes; }
  double* blind() const { return ratio() + 4 * shape_.lanes; }

  void apply_twist(const Step& step) {
    for (Index i = 0; i < step.lanes; i += kLanes) {
      store(step.log_weight + i, load(step.log_weight + i) + log_h(step.t, load(log_psi() + i)));
    }
  }

  // Sets the next a and s. The defence is at least the share of the twisted weight that it has just
  // supplied itself, which under a perfect twist is less than it was given. It is also well above
  // the share of the filtering weight on surprises, which a second mode or a heavy tail leaves.
  //
  // Expects the log-weights times psi in ratio(), each particle's debt to the defence in blind(),
  // and a 1 for each surprise in unobserved().
  Scale balance(const Step& step) {
    const WeightSummary twisted = exponentiate(ratio(), step.lanes, weight(), step.state);
    const double rescued = dot(weight(), blind(), step.lanes) / twisted.total;
    const WeightSummary plain = exponentiate(step.log_weight, step.lanes, weight(), step.state);
    const double missed = dot(weight(), unobserved(), step.lanes) / plain.total;
    const Site& next = sites_[step.t];
    const double least = next.loose()                        ? kLeastDefenceIfLoose
                         : next.bent || next.residual.rows() ? kLeastDefenceIfBent
                                                             : kLeastDefence;
    const Scale& last = scales_[step.t - 1];
    const double doubt = std::fmax(kDoubtMemory * last.doubt, std::fmin(4 * missed, kMostDefence));
    const double wanted = std::max({kMemory * last.share, doubt, rescued});
    const double share = std::clamp(wanted, least, kMostDefence);
    const double log_scale = std::log1p(-share) + plain.log_total() - twisted.log_total();
    return {share, std::log(share), std::isfinite(log_scale) ? log_scale : 0, doubt};
  }

  PYSTANPF_INLINE Pack log_h(int t, Pack log_psi) const {
    if (!defended_) return log_psi;
    const Pack a = log_psi + scales_[t].log_scale, b = scales_[t].log_share;
    return larger(a, b) + log(1.0 + quick_exp(-fabs(a - b)));
  }

  // Sets v_ for the particles i, i + 1, ...
  PYSTANPF_INLINE void deviate(const Site& site, const double* cloud, Index i) {
    for (Index d = 0; d < shape_.size; ++d) {
      v_[d] = warp(load(cloud + d * shape_.lanes + i), site.offset[d]) - site.centre[d];
    }
  }

  // log psi. A count enters on the scale of its square root, where its noise is even: the data to
  // come mind a fall to zero far more than an equal rise.
  PYSTANPF_INLINE Pack log_ahead(const Site& site) {
    if (counts_.empty()) return log_form(site.ahead, v_);
    m_ = v_;
    for (Index d : counts_) {
      const double c = std::fmax(site.centre[d], 0) + kCountOffset;
      m_[d] = 2.0 * (sqrt(larger(c * (v_[d] + c), 0.0)) - c);
    }
    return log_form(site.ahead, m_);
  }

  // -v'Q v / 2
  PYSTANPF_INLINE Pack log_form(const Matrix& q, const std::vector<Pack>& v) const {
    const Index size = shape_.size;
    Pack total = 0.5 * q[size][size];
    for (Index a = 0; a < size; ++a) {
      const double* row = q[a];
      if (row[a] == 0 && row[size] == 0) continue;
      Pack sum = row[size] + 0.5 * row[a] * v[a];
      for (Index b = 0; b < a; ++b) sum += row[b] * v[b];
      total += sum * v[a];
    }
    return smaller(larger(-total, -kLargestLog), kLargestLog);
  }

  // One row of a matrix, times (x, 1).
  PYSTANPF_INLINE Pack affine(const double* row, const std::vector<Pack>& x) const {
    Pack sum = row[shape_.size];
    for (Index b = 0; b < shape_.size; ++b) sum += row[b] * x[b];
    return sum;
  }

  void add_slope(double sign, const Site& site, const double* cloud, const Step& step,
                 double* adj) {
    for (Index i = 0; i < step.lanes; i += kLanes) {
      deviate(site, cloud, i);
      const Pack factor = -sign * load(step.log_weight_adj + i);
      for (Index d = 0; d < shape_.size; ++d) {
        double* const at = adj + d * step.lanes + i;
        store(at, load(at) + select(factor == 0.0, Pack(0.0), factor * affine(site.ahead[d], v_)));
      }
    }
  }

  // Returns the step with the steered noise, and leaves log(psi q / n) in ratio(). The move then
  // adds the part of its tilted draws.
  Step steer(const Step& step) {
    const Site& site = sites_[step.t - 1];
    const Index rank = site.gain.rank(), slots = rank ? site.loading.rows() : 0;
    find_pull(step, site);
    if (defended_) choose_blind(step);
    const Index tilted = site.draws.size();  // Those draws take the first slots.
    noise_.reset(slots, step.lanes, step.noise, tilted);
    given_.clear();
    for (Index k = 0; k < slots; ++k) {
      given_.push_back(step.noise->row(StepNoise::kNormal, tilted + k));
    }

    const Matrix& root = site.gain.root;
    double log_root = 0;
    inverse_.clear();
    for (Index a = 0; a < rank; ++a) log_root += std::log(root[a][a]);
    for (Index a = 0; a < rank; ++a) inverse_.push_back(1 / root[a][a]);
    for (Index i = 0; i < step.lanes; i += kLanes) {
      const Mask keep = defended_ ? load(blind() + i) > 0.0 : Mask(false);
      read_noise(site, i);
      Pack squares = 0.0;  // Of e under n, less those of its whitened form under q.
      for (Index a = rank - 1; a >= 0; --a) {
        Pack pull = load(&pull_[a * step.lanes + i]);
        for (Index b = a + 1; b < rank; ++b) pull -= root[b][a] * steered_[b];
        steered_[a] = select(keep, plain_[a], (plain_[a] + pull) * inverse_[a]);
        const Pack white = select(keep, root[a][a] * plain_[a] - pull, plain_[a]);
        squares += steered_[a] * steered_[a] - white * white;
      }
      write_noise(site, i);
      store(ratio() + i, load(log_psi() + i) + (0.5 * squares + log_root));
    }
    Step steered = step;
    steered.noise = &noise_;
    if (tilted == 0) return steered;
    for (Index k = 0; k < slots; ++k) {
      for (Index d = 0; d < shape_.size; ++d) {
        add_scaled(site.loading[k][d], noise_.normal(k), step.lanes, tilting_.forecast(d));
      }
    }
    steered.tilts = tilting_.start(site, *step.noise, blind(), ratio());
    return steered;
  }

  // plain_ = V e
  PYSTANPF_INLINE void read_noise(const Site& site, Index i) {
    const Index slots = given_.size();
    for (Index a = 0; a < site.gain.rank(); ++a) {
      Pack sum = site.basis.rows() ? 0.0 : load(given_[a] + i);
      for (Index k = 0; site.basis.rows() && k < slots; ++k) {
        sum += site.basis[a][k] * load(given_[k] + i);
      }
      plain_[a] = sum;
    }
  }

  // e + V'(steered_ - plain_)
  PYSTANPF_INLINE void write_noise(const Site& site, Index i) {
    const Index slots = given_.size(), rank = slots ? site.basis.rows() : 0;
    for (Index a = 0; a < rank; ++a) steered_[a] -= plain_[a];
    for (Index k = 0; k < slots; ++k) {
      Pack e = rank ? load(given_[k] + i) : steered_[k];
      for (Index a = 0; a < rank; ++a) e += site.basis[a][k] * steered_[a];
      store(noise_.normal(k) + i, e);
    }
  }

  // Sets pull_ to -U m, and log_psi() to that of the entering cloud. Where the move is bent, each
  // particle's m comes from the move itself, and not from A.
  void find_pull(const Step& step, const Site& site) {
    const Index size = shape_.size, rank = site.gain.rank();
    const bool own = site.bent && rank > 0;
    if (own) move_without_spread(step, site);
    multiply(site.gain.pull, site.move, linear_);
    pull_.reserve(rank * step.lanes);
    if (step.t == 1) std::fill(v_.begin(), v_.end(), 0.0);
    for (Index i = 0; i < step.lanes; i += kLanes) {
      if (step.t > 1) deviate(sites_[step.t - 2], step.previous, i);
      store(log_psi() + i, step.t > 1 ? log_ahead(sites_[step.t - 2]) : 0.0);
      for (Index d = 0; own && d < size; ++d) m_[d] = load(probe_.state(d) + i) - offset_[d];
      for (Index d = 0; !site.draws.empty() && d < size; ++d) {
        Pack m = site.move[d][size];
        for (Index b = 0; b < size; ++b) {
          if (site.move[d][b] != 0) m += site.move[d][b] * v_[b];
        }
        store(tilting_.forecast(d) + i,
              own ? select(load(probe_.log_weight() + i) == 0.0, m_[d], m) : m);
      }
      for (Index a = 0; a < rank; ++a) {
        Pack pull = affine(linear_[a], v_);
        if (own) {
          pull = select(load(probe_.log_weight() + i) == 0.0, affine(site.gain.pull[a], m_), pull);
        }
        store(&pull_[a * step.lanes + i], select(fabs(pull) < kLargestLog, -pull, Pack(0.0)));
      }
    }
  }

  void move_without_spread(const Step& step, const Site& site) {
    const Index slots = site.noise.size();
    probe_.reset(shape_.count);
    copy(step.previous, shape_.cloud(), probe_.previous(0));
    noise_.reset(slots, step.lanes, step.noise);
    offset_ = site.centre;
    for (Index k = 0; k < slots; ++k) {
      fill(noise_.normal(k), step.lanes, site.noise[k]);
      add_row(site.noise[k], site.loading[k], shape_.size, offset_.data());
    }
    probe_.move(step.t, noise_, site.draws.empty() ? nullptr : means_.along(site, step.lanes));
  }

  // Systematically, so that their number hardly varies.
  void choose_blind(const Step& step) {
    const Scale& scale = scales_[step.t - 1];
    double* const chance = blind();
    for (Index i = 0; i < step.lanes; i += kLanes) {
      const Pack log_odds = load(log_psi() + i) + (scale.log_scale - scale.log_share);
      store(chance + i, 1.0 / (1.0 + quick_exp(log_odds)));
    }
    double reached = Random(key_, step.t).uniform(Random::kDefending);
    for (Index i = 0; i < step.lanes; ++i) {
      const double before = reached;
      reached += chance[i];
      chance[i] = Index(reached) - Index(before);
    }
  }

  Stage* const move_[2];
  const Shape shape_;
  const StandIn& sites_;
  const bool defended_;
  const std::uint64_t key_;
  std::vector<Scale> scales_;  // Of h_0, ..., h_{T-1}.
  Probe probe_;
  Tilting tilting_;
  Means means_;
  GivenNoise noise_;
  Array rows_, pull_;
  Matrix linear_;
  Vector offset_, inverse_;
  std::vector<Index> counts_;
  std::vector<const double*> given_;
  std::vector<Pack> v_, m_, plain_, steered_;
};

}  // namespace pystanpf::twist

#endif
