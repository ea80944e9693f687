// The small dense algebra of the twist.
//
// Eigen is no use here: the filter builds without Stan, and these matrices are so small, and so
// often sparse or singular, that its dispatch would cost more than the arithmetic.
#ifndef PYSTANPF_TWIST_MATRIX_HPP
#define PYSTANPF_TWIST_MATRIX_HPP

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "../simd/array.hpp"

namespace pystanpf::twist {

using Vector = std::vector<double>;

// By rows. It keeps its storage when it changes shape.
class Matrix {
 public:
  // Fills it with zeros.
  PYSTANPF_INLINE void reset(Index rows, Index columns) {
    rows_ = rows, columns_ = columns;
    if (Index(values_.size()) < rows * columns + kFew) values_.resize(rows * columns + kFew);
    std::fill_n(values_.data(), kFew, 0.0);  // In line. For a scalar state this is all.
    if (rows * columns > kFew) std::fill_n(values_.data(), rows * columns, 0.0);
  }

  Index rows() const { return rows_; }
  Index columns() const { return columns_; }
  double* operator[](Index row) { return values_.data() + row * columns_; }
  const double* operator[](Index row) const { return values_.data() + row * columns_; }

  bool finite() const {
    bool all = true;
    for (Index k = 0; k < rows_ * columns_; ++k) all &= std::fabs(values_[k]) < kInfinity;
    return all;
  }

 private:
  static constexpr Index kFew = 4;

  Index rows_ = 0, columns_ = 0;
  Vector values_;
};

// Calls f(0), ..., f(size - 1). A scalar state's rows are too short to repay a vector loop's
// set-up.
template <class F>
PYSTANPF_INLINE void each(Index size, F f) {
  if (size == 1) return f(0);
  if (size == 2) return f(0), f(1);
  for (Index k = 0; k < size; ++k) f(k);
}

// to += factor * from
PYSTANPF_INLINE void add_row(double factor, const double* __restrict from, Index size,
                             double* __restrict to) {
  if (factor == 0) return;
  each(size, [&](Index k) { to[k] += factor * from[k]; });
}

PYSTANPF_INLINE double inner(const double* a, const double* b, Index size) {
  double total = 0;
  each(size, [&](Index k) { total += a[k] * b[k]; });
  return total;
}

inline void transpose(const Matrix& a, Matrix& out) {
  out.reset(a.columns(), a.rows());
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index j = 0; j < a.columns(); ++j) out[j][i] = a[i][j];
  }
}

// out = a b. Zeros in `a` cost nothing, here and below.
inline void multiply(const Matrix& a, const Matrix& b, Matrix& out) {
  out.reset(a.rows(), b.columns());
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index k = 0; k < a.columns(); ++k) add_row(a[i][k], b[k], b.columns(), out[i]);
  }
}

// out += factor a'b
inline void add_cross(double factor, const Matrix& a, const Matrix& b, Matrix& out) {
  for (Index k = 0; k < a.rows(); ++k) {
    for (Index i = 0; i < a.columns(); ++i) add_row(factor * a[k][i], b[k], b.columns(), out[i]);
  }
}

// s = a s a', for a symmetric s.
inline void sandwich(const Matrix& a, Matrix& s, Matrix& scratch) {
  if (a.rows() == 2 && a.columns() == 2) {  // A scalar state's.
    const double p = s[0][0], q = s[0][1], r = s[1][1];
    for (Index i = 0; i < 2; ++i) {
      const double u = a[i][0] * p + a[i][1] * q, v = a[i][0] * q + a[i][1] * r;
      for (Index j = 0; j < 2; ++j) s[i][j] = u * a[j][0] + v * a[j][1];
    }
    return;
  }
  multiply(a, s, scratch);
  transpose(scratch, s);
  multiply(a, s, scratch);
  std::swap(s, scratch);
}

// The lower Cholesky factor, in place. A component that the earlier ones determine, to `tolerance`
// of its variance, gets a column of zeros. Returns whether none did.
inline bool cholesky(Matrix& m, double tolerance = 1e-10) {
  bool regular = true;
  for (Index a = 0; a < m.rows(); ++a) {
    for (Index b = 0; b < a; ++b) {
      m[a][b] = m[b][b] > 0 ? (m[a][b] - inner(m[a], m[b], b)) / m[b][b] : 0;
      m[b][a] = 0;
    }
    const double rest = m[a][a] - inner(m[a], m[a], a);
    m[a][a] = rest > tolerance * std::fabs(m[a][a]) ? std::sqrt(rest) : 0;
    regular &= m[a][a] > 0;
  }
  return regular;
}

// b = inverse(l) b, for the leading block of a lower triangle. A zero pivot gives a row of zeros.
inline void solve_lower(const Matrix& l, Matrix& b) {
  for (Index a = 0; a < b.rows(); ++a) {
    for (Index k = 0; k < a; ++k) add_row(-l[a][k], b[k], b.columns(), b[a]);
    const double scale = l[a][a] > 0 ? 1 / l[a][a] : 0;
    for (Index j = 0; j < b.columns(); ++j) b[a][j] *= scale;
  }
}

// b = inverse(l') b, likewise.
inline void solve_upper(const Matrix& l, Matrix& b) {
  for (Index a = b.rows() - 1; a >= 0; --a) {
    for (Index k = a + 1; k < b.rows(); ++k) add_row(-l[k][a], b[k], b.columns(), b[a]);
    const double scale = l[a][a] > 0 ? 1 / l[a][a] : 0;
    for (Index j = 0; j < b.columns(); ++j) b[a][j] *= scale;
  }
}

// Jacobi's method. Leaves the eigenvalues on the diagonal, and the eigenvectors as rows of `axes`.
inline void diagonalise(Matrix& s, Matrix& axes) {
  constexpr int kMostSweeps = 30;
  constexpr double kNegligible = 1e-7;
  const Index size = s.rows();
  axes.reset(size, size);
  for (Index a = 0; a < size; ++a) axes[a][a] = 1;
  const auto turn = [](double& x, double& y, double c, double sine) {
    const double was = x;
    x = c * was - sine * y, y = sine * was + c * y;
  };
  bool turned = true;
  for (int sweep = 0; sweep < kMostSweeps && std::exchange(turned, false); ++sweep) {
    for (Index a = 0; a < size; ++a) {
      for (Index b = 0; b < a; ++b) {
        if (std::fabs(s[a][b]) <= kNegligible * (std::fabs(s[a][a]) + std::fabs(s[b][b]))) continue;
        const double ratio = (s[b][b] - s[a][a]) / (2 * s[a][b]);
        const double tangent = 1 / (ratio + std::copysign(std::sqrt(ratio * ratio + 1), ratio));
        const double c = 1 / std::sqrt(tangent * tangent + 1), sine = tangent * c;
        for (Index k = 0; k < size; ++k) turn(s[a][k], s[b][k], c, sine);
        for (Index k = 0; k < size; ++k) turn(s[k][a], s[k][b], c, sine);
        for (Index k = 0; k < size; ++k) turn(axes[a][k], axes[b][k], c, sine);
        turned = true;
      }
    }
  }
}

// Orthonormal rows that span the columns of `a`, by Gram-Schmidt.
inline void column_basis(const Matrix& a, Matrix& basis, Matrix& scratch) {
  constexpr double kDependent = 1e-10;  // Of a column's squared length.
  transpose(a, scratch);
  const Index size = a.rows();
  Index rank = 0;
  for (Index j = 0; j < scratch.rows(); ++j) {
    double* const row = scratch[j];
    const double before = inner(row, row, size);
    for (Index k = 0; k < 2 * rank; ++k) {  // The second round removes the first's rounding.
      add_row(-inner(row, scratch[k % rank], size), scratch[k % rank], size, row);
    }
    const double after = inner(row, row, size);
    if (!(after > kDependent * before)) continue;
    const double scale = 1 / std::sqrt(after);
    for (Index k = 0; k < size; ++k) scratch[rank][k] = row[k] * scale;
    ++rank;
  }
  basis.reset(rank, size);
  std::copy_n(scratch[0], rank * size, basis[0]);
}

}  // namespace pystanpf::twist

#endif
