// The interface of a resampling scheme: a weighted cloud in, a fresh cloud out, and the adjoint.
#ifndef PYSTANPF_RESAMPLE_RESAMPLER_HPP
#define PYSTANPF_RESAMPLE_RESAMPLER_HPP

#include "../draw/random.hpp"

namespace pystanpf {

struct Shape {
  Index count;  // Particles.
  Index lanes;  // The length of a row: `count`, padded.
  Index size;   // Rows: the state's components.

  Index cloud() const { return size * lanes; }
};

// One step's weighted particles. Particle i has the normalised weight W_i = weight[i] * scale.
struct Weighted {
  const double* state;
  const double* weight;  // The largest is 1. Zero for the dead and for the padding.
  double scale;
  Random random;
  double* memo;  // memo_size() aligned doubles, kept from the forward pass for the reverse one.
};

struct ResampleAdjoints {
  const double* state;       // Of the new cloud.
  const double* log_weight;  // Of the new log-weights.
  const double* choice;      // Of the log-probability of each ancestor's choice; may be null.
  double* old_state;         // Out: of the weighted cloud. Arrives as zeros.
  double* old_log_weight;    // Out: of log W, up to a multiple of W. Arrives as zeros.
};

class Resampler {
 public:
  explicit Resampler(const Shape& shape) : shape_(shape) {}
  virtual ~Resampler() = default;

  virtual Index memo_size() const { return 0; }
  // Writes the new cloud, finite in its padding too. `log_weight` arrives as -log N for each
  // particle; a scheme that leaves unequal weights adds to it.
  virtual void forward(const Weighted& in, double* state, double* log_weight) = 0;
  // Writes the same new cloud again, cheaply, which spares the tape a copy of it.
  virtual void replay(const Weighted& in, double* state) = 0;
  virtual void reverse(const Weighted& in, const ResampleAdjoints& adj) = 0;

 protected:
  const Shape shape_;
};

// For a scheme that is too costly to replay: the new cloud is kept at the start of the memo.
class Remembering : public Resampler {
 public:
  using Resampler::Resampler;

  Index memo_size() const override { return shape_.cloud(); }
  void forward(const Weighted& in, double* state, double*) final {
    fill(in.memo, shape_.cloud(), 0);
    draw(in, in.memo);
    replay(in, state);
  }
  void replay(const Weighted& in, double* state) final { copy(in.memo, shape_.cloud(), state); }

 protected:
  virtual void draw(const Weighted& in, double* state) = 0;
};

}  // namespace pystanpf

#endif
