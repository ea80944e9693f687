// The interface between the filter and a model.
//
// A kernel is a set of stages. Each stage applies one of the model's functions to every particle
// for one step, and can pull adjoints back through it. The adjoints of the user's own arguments
// add up inside the kernel, so the filter never sees a parameter.
#ifndef PYSTANPF_KERNEL_KERNEL_HPP
#define PYSTANPF_KERNEL_KERNEL_HPP

#include <iosfwd>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "../simd/array.hpp"
#include "argument.hpp"

namespace pystanpf {

// The noise of one step. A particle's draws take slots 0, 1, 2, ... in the order in which they
// run, and each reads its slot either as a uniform or as a normal that is made from that uniform.
class StepNoise {
 public:
  enum Kind { kUniform, kNormal };

  // Every particle's value for one slot. The row stays valid until the step changes.
  const double* row(Kind kind, Index slot) {
    const std::size_t at = 2 * slot + kind;
    return at < rows_->size() && (*rows_)[at] ? (*rows_)[at] : make_row(kind, slot);
  }

 protected:
  ~StepNoise() = default;
  virtual const double* make_row(Kind kind, Index slot) = 0;

  std::vector<const double*>* rows_ = nullptr;
};

class GammaTable;

// Makes a move's count and gamma draws in the model's place, for the particles i, i + 1, ... Each
// Pack asks for the same draws in the same order. `taken` says whose branch holds the draw.
class Tilts {
 public:
  virtual Pack binomial(Index i, Mask taken, Pack trials, Pack chance) = 0;
  virtual Pack poisson(Index i, Mask taken, Pack rate) = 0;
  virtual Pack neg_binomial(Index i, Mask taken, Pack mean, Pack precision) = 0;
  // At a rate of 1. There is a table if the shape is the same for the whole run.
  virtual Pack log_gamma(Index i, Mask taken, Pack shape, GammaTable* table) = 0;

  Pack bernoulli(Index i, Mask taken, Pack chance) { return binomial(i, taken, 1.0, chance); }

 protected:
  ~Tilts() = default;
};

// What a stage reads and writes. A cloud is one row of `lanes` doubles for each state component.
// A particle is dead when its log-weight is -infinity; the padding at a row's end always is.
struct Step {
  int t;  // From 1, as in Stan.
  Index lanes;
  Index size;  // The state's.
  StepNoise* noise;
  const double* previous;  // The cloud that enters the step; unused at t = 1.
  double* state;           // Written by a stage that draws, read by a density. Zero where dead.
  double* log_weight;      // Every stage adds to it, or kills the particle.
  std::vector<Array>* guided_noise = nullptr;  // If set, a guide reports its normals here.

  // Rows that the filter needs next. A stage may fetch them while it computes.
  const double* upcoming[2] = {state, state};

  // Where the move and the observation may leave their kept_rows() for `reverse`, or null.
  double* move_kept = nullptr;
  double* observe_kept = nullptr;

  // Adjoints, for the reverse passes. Stages add to those of their inputs.
  double* previous_adj = nullptr;
  double* state_adj = nullptr;
  const double* log_weight_adj = nullptr;

  // If set, a stage puts 1 here for each particle that it kills where Stan would have thrown.
  double* invalid = nullptr;

  // For a kernel that tilts().
  Tilts* tilts = nullptr;
  bool fractions = false;  // Whether counts stand for their means, and so must not be rounded.
};

class Stage {
 public:
  virtual ~Stage() = default;
  virtual void forward(const Step& step) = 0;
  // How many costly values of each particle `reverse` would rather read than compute again.
  virtual Index kept_rows() const { return 0; }
  // With the noise held fixed.
  virtual void reverse(const Step&) { throw std::logic_error("this stage has no derivative"); }
  // With each draw's value held fixed and its log-density added to the weight. For Role::move.
  virtual void reverse_score(const Step&) { throw std::logic_error("this stage has no score"); }
};

// A step whose particles came from moment matching, and went into it again.
struct Matching {
  const double* points;  // The fixed z, a cloud.
  const double* before;  // The m, then the L by rows, that made the cloud which entered.
  const double* mean;    // Of the weighted cloud that left.
  const double* weight;
  // With c = x - mean, a particle's adjoints are weight (a + 2 S c) for its state x, and
  // weight (own + c'(a + S c)) for its log-weight.
  double own;
  double* adjoints;  // In: a, then S by rows. Out: those of `before`.
  const double* upcoming[2];
};

// The reverse of the observation and of the move, from one matching back to the one before.
class FusedStep {
 public:
  virtual ~FusedStep() = default;
  virtual void reverse(const Step& step, const Matching& matching) = 0;
};

enum class Role {
  move,              // initial_rng or transition_rng.
  observe,           // observation_lpdf.
  optimal,           // Guides: move with noise that is steered towards the observation,
  ekf,               // and add the log-ratio of the noise's two densities.
  ukf,               //
  propose,           // The user's proposal_rng,
  proposal_density,  // minus proposal_lpdf,
  prior_density,     // and transition_lpdf.
  derived_density,   // The density of transition_rng, where the compiler can find it.
};

class Kernel {
 public:
  virtual ~Kernel() = default;

  // Null if the model lacks it. `first` asks for the variant that serves t = 1.
  virtual Stage* stage(Role role, bool first) = 0;
  // Null where it would not pay. It serves the steps after the first.
  virtual FusedStep* fused() { return nullptr; }
  // Why a guide is missing, as a clause for an error message.
  virtual std::string lacks(Role role) const = 0;
  // May draw from `noise`, which has `lanes` particles. Negative if no particle could be drawn.
  virtual Index state_size(StepNoise& noise, Index lanes) = 0;
  // Whether the state or any draw is a whole number. It may turn true in the course of a run.
  virtual bool discrete() const = 0;
  virtual bool whole_state() const = 0;
  // Whether its moves leave their draws to Step::tilts, and its stages take fractions for counts.
  virtual bool tilts() const { return false; }
  // Whether some parameter acts on the first state and on no transition.
  virtual bool has_initial_parameter() const = 0;
  // What Stan said when it last rejected a particle, if this kernel can tell.
  virtual std::string take_rejection() { return {}; }
  // The user's observation_rng at the first particle's state. Only the autodiff kernel has it.
  virtual std::vector<double> draw_observation(const Step&, std::uint64_t /* seed */) {
    throw std::invalid_argument(
        "to simulate, define observation_rng(x, int t, ...) with the arguments that follow pf. It "
        "returns one observation.");
  }
};

// Where this thread's compiled kernels print.
inline std::ostream*& message_stream() {
  thread_local std::ostream* stream = nullptr;
  return stream;
}

// Generated code defines this, for each of a program's models. Argument 0 is y; the user's own
// follow, with each part of a tuple apart.
std::unique_ptr<Kernel> make_compiled_kernel(std::vector<Argument>& arguments, int model = 0);

}  // namespace pystanpf

#endif
