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
  const double* weight;  // Zero for the dead and for the padding.
  double scale;
  Random random;
  double* memo;  // memo_size() aligned doubles, kept from the forward pass for the reverse one.
};

struct ResampleAdjoints {
  const double* state;       // Of the new cloud.
  const double* log_weight;  // Of the new log-weights.
  const double* choice;      // Of the log-probability of each ancestor's choice; may be null.
  double* old_state;         // Out: of the weighted cloud.
  double* old_log_weight;    // Out: of the log-weights l, as normalise_reverse leaves it.
};

// The log-weights l give the log-likelihood term lse(l), whose adjoint is 1, and
// log W = l - lse(l). This turns the adjoint of log W into that of l, in place.
inline void normalise_reverse(const Weighted& in, Index lanes, double* adj) {
  add_scaled((1 - sum(adj, lanes)) * in.scale, in.weight, lanes, adj);
}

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

// For a scheme whose adjoints are sums over the new particles.
class Accumulating : public Resampler {
 public:
  using Resampler::Resampler;

  void reverse(const Weighted& in, const ResampleAdjoints& adj) final {
    fill(adj.old_state, shape_.cloud(), 0);
    fill(adj.old_log_weight, shape_.lanes, 0);
    add_adjoints(in, adj);
    normalise_reverse(in, shape_.lanes, adj.old_log_weight);
  }

 protected:
  // The outputs arrive as zeros. `old_log_weight` is that of log W, up to a multiple of W.
  virtual void add_adjoints(const Weighted& in, const ResampleAdjoints& adj) = 0;
};

// For a scheme that is too costly to replay: the new cloud is kept at the start of the memo.
class Remembering : public Accumulating {
 public:
  using Accumulating::Accumulating;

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
