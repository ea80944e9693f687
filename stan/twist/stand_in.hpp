// A linear Gaussian stand-in for the model near its smoothed path, and the twist that it implies.
//
// Each step has a centre c, and writes a state x as v = (x - c, 1). An affine map is then one
// matrix, and so is the exponential of a quadratic, exp(-v'Q v / 2). With e standard normal,
//
//   v_t = A v_{t-1} + B'e + D'd + R'(other noise),    g(y_t | x_t) = exp(-v_t' G v_t / 2),
//
// where d holds the deviations of the count and gamma draws that are tilted. Solving backwards
// gives Q_t for p(y_{t+1}..y_T | x_t), and the law of e and d given x_{t-1} and y_t..y_T (Vihola,
// Helske and Franks 2020; Heng, Bishop, Deligiannidis and Doucet 2020).
#ifndef PYSTANPF_TWIST_STAND_IN_HPP
#define PYSTANPF_TWIST_STAND_IN_HPP

#include <vector>

#include "../simd/elementary.hpp"
#include "matrix.hpp"

namespace pystanpf::twist {

// If v = m + C'e is weighted by exp(-v'Q v / 2), then e has precision L L' = I + C Q C' and mean
// -inverse(L') U m, where U = inverse(L) C Q. Integrating e out leaves Q - U'U as the form in m.
struct Gain {
  Matrix root, pull;  // L and U.

  void fit(const Matrix& q, const Matrix& c) {
    multiply(c, q, pull);
    root.reset(c.rows(), c.rows());
    for (Index a = 0; a < c.rows(); ++a) {
      for (Index b = 0; b <= a; ++b) root[a][b] = (a == b) + inner(pull[a], c[b], c.columns());
    }
    const bool regular = cholesky(root, 1e-15);
    solve_lower(root, pull);
    if (!regular || !root.finite() || !pull.finite()) clear(c.columns());
  }

  void clear(Index columns) { root.reset(0, 0), pull.reset(0, columns); }
  Index rank() const { return root.rows(); }
};

// Rewrites a form Q about a centre that has moved by `share` of `step`.
inline void recentre(Matrix& q, const double* step, double share) {
  const Index size = q.rows() - 1;
  for (Index d = 0; d < size; ++d) add_row(share * step[d], q[d], size + 1, q[size]);
  q[size][size] += share * inner(q[size], step, size);
  for (Index d = 0; d < size; ++d) q[d][size] = q[size][d];
}

// The noise of a positive state tends to grow with it, so that its logarithm is nearer to a linear
// Gaussian model. An offset of zero leaves the state as it is.
PYSTANPF_INLINE Pack warp(Pack x, double offset) {
  return offset == 0 ? x : log(larger(x, 0.0) + offset);
}

// A count or gamma draw, near the path. Its value is expected() plus a deviation. Under the model,
// the saddlepoint approximation gives that deviation the mean -tilt * variance.
struct Draw {
  double tilt = 0;                 // The one that makes the path's value its mean.
  double value = 0, variance = 0;  // Under that tilt.
  double mean = 0;                 // Under the model.
  double skew = 0;                 // A count's third cumulant over its variance, under the tilt.
  double follows = 1;              // How much of a change in the mean the value takes on.
  // From `solve`: the data to come weigh a deviation d by exp(-d pull'v - curvature d^2 / 2).
  double curvature = 0;

  PYSTANPF_INLINE Pack expected(Pack own_mean) const { return value + follows * (own_mean - mean); }
};

// One step.
struct Site {
  // From a fit.
  Vector centre;
  Vector offset;  // Where it is not zero, the component is warp(x, offset) in place of x.
  Matrix move, loading, residual, observation;  // A, B, R and G.
  Vector noise;                                 // The e at which the move was linearised,
  bool bent = false;                            // and whether it proved not to be linear.
  bool roomy = false;                           // Whether g is positive all around the centre.
  std::vector<Draw> draws;                      // Those that are tilted,
  Matrix effect;                                // and D, with a row for each.

  // From `solve`. Steering has no more dimensions than the state. So where the draws outnumber
  // those, the gain is that of V e, for orthonormal rows V.
  Matrix ahead;  // Q_t.
  Matrix basis;  // V, or no rows for the identity.
  Gain gain;
  Matrix pulls;   // A row for each tilted draw, given the earlier ones.
  Matrix untold;  // The form in the state before any of those draws deviates.

  // Whether tilted draws act through a bent move. A particle's forecast of its state is then off by
  // a good part of their spread.
  bool loose() const {
    for (Index k = 0; bent && k < Index(draws.size()); ++k) {
      if (inner(effect[k], effect[k], effect.columns()) > 0) return true;
    }
    return false;
  }

  // A step about which nothing is known, and which therefore is the bootstrap's.
  void clear(Index size) {
    centre.assign(size, 0.0), offset.assign(size, 0.0);
    clear_move();
    observation.reset(size + 1, size + 1);
  }

  void clear_move() {
    const Index size = centre.size();
    move.reset(size + 1, size + 1);
    move[size][size] = 1;
    loading.reset(0, size + 1), residual.reset(0, size + 1);
    noise.clear(), draws.clear(), bent = false;
  }

  // V B, which may be written to `scratch`.
  const Matrix& steered_loading(Matrix& scratch) const {
    if (basis.rows() == 0) return loading;
    multiply(basis, loading, scratch);
    return scratch;
  }
};

using StandIn = std::vector<Site>;

class Solver {
 public:
  // Where a step is loose, its observation counts at this power.
  explicit Solver(double trust = 1) : trust_(trust) {}

  void solve(StandIn& sites) { solve(sites, 1, sites.size()); }

  // For these steps, counted from 1, as if the series ended at `last`.
  void solve(StandIn& sites, Index first, Index last) {
    const Index size = sites[0].centre.size();
    q_.reset(size + 1, size + 1);
    for (auto site = sites.rend() - last; site != sites.rend() - (first - 1); ++site) {
      if (!q_.finite()) q_.reset(size + 1, size + 1);
      q_[size][size] = 0;
      site->ahead = q_;
      add_row(site->loose() ? trust_ : 1, site->observation[0], (size + 1) * (size + 1), q_[0]);
      if (site->residual.rows() > 0) integrate(site->residual, unsteered_);
      if (!site->draws.empty()) integrate_draws(*site);
      site->basis.reset(0, 0);
      if (site->loading.rows() > size) column_basis(site->loading, site->basis, a_);
      if (site->loading.rows() > size && site->basis.rows() == 0) site->loading.reset(0, size + 1);
      integrate(site->steered_loading(a_), site->gain);
      if (site->gain.rank() == 0 && site->loading.rows() > 0) q_.reset(size + 1, size + 1);
      transpose(site->move, a_);
      sandwich(a_, q_, b_);
      for (Index a = 0; a <= size; ++a) {  // Unstable dynamics would amplify any asymmetry.
        for (Index b = 0; b < a; ++b) q_[b][a] = q_[a][b];
      }
    }
  }

 private:
  void integrate(const Matrix& loading, Gain& gain) {
    gain.fit(q_, loading);
    add_cross(-1, gain.pull, gain.pull, q_);
  }

  // From the last to the first, so that each is tilted for what the earlier ones have left to do.
  void integrate_draws(Site& site) {
    const Index columns = q_.columns();
    site.pulls.reset(site.draws.size(), columns);
    for (Index k = site.pulls.rows() - 1; k >= 0; --k) {
      Draw& draw = site.draws[k];
      double* const pull = site.pulls[k];
      for (Index d = 0; d < columns; ++d) add_row(site.effect[k][d], q_[d], columns, pull);
      draw.curvature = std::fmax(inner(pull, site.effect[k], columns), 0);
      const double spread = draw.variance / (1 + draw.curvature * draw.variance);
      pull[columns - 1] += draw.tilt;
      for (Index d = 0; d < columns; ++d) add_row(-spread * pull[d], pull, columns, q_[d]);
      pull[columns - 1] -= draw.tilt;
    }
    site.untold = q_;
  }

  const double trust_;
  Matrix q_, a_, b_;
  Gain unsteered_;
};

// log g = value + slope'u - u'(curvature)u / 2, where the components that g reads are c + root u.
struct Quadratic {
  Matrix root, slope, curvature;  // The slope is a column.
  double value = 0;

  void reset(Index size) { slope.reset(size, 1), curvature.reset(size, size); }

  // Makes it concave, with its peak within `reach` of u = 0 along each axis, and sets G.
  void write(const std::vector<Index>& reads, double reach, Site& site) {
    const Index size = site.centre.size(), count = reads.size();
    site.observation.reset(size + 1, size + 1);
    scratch_ = curvature;
    if (reach < kInfinity || !cholesky(scratch_)) clamp(reach);
    solve_upper(root, curvature);
    transpose(curvature, scratch_);
    solve_upper(root, scratch_);
    solve_upper(root, slope);
    if (!scratch_.finite() || !slope.finite() || !std::isfinite(value)) return;
    Matrix& g = site.observation;
    for (Index a = 0; a < count; ++a) {
      for (Index b = 0; b < count; ++b) g[reads[a]][reads[b]] = scratch_[a][b];
      g[reads[a]][size] = g[size][reads[a]] = -slope[a][0];
    }
    g[size][size] = -2 * value;
  }

 private:
  void clamp(double reach) {
    const Index count = slope.rows();
    diagonalise(curvature, axes_);
    scratch_ = axes_;
    for (Index a = 0; a < count; ++a) {
      const double least = std::fabs(inner(axes_[a], slope[0], count)) / reach;
      for (Index b = 0; b < count; ++b) scratch_[a][b] *= std::fmax(curvature[a][a], least);
    }
    curvature.reset(count, count);
    add_cross(1, axes_, scratch_, curvature);
  }

  Matrix scratch_, axes_;
};

}  // namespace pystanpf::twist

#endif
