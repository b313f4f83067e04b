// An orthonormal basis of the columns of X, at any rank, from X'X in float64. That keeps more digits of
// float32 data than a QR in float32 would. least_squares/_basis.py and _spectrum.py have the reference.
#pragma once

#include <cfloat>
#include <cmath>
#include <numeric>

#include "tiles.h"

namespace lal {

// Its vectors have one entry for each column of X, in the order of `columns`, and then zeros.
class Basis {
 public:
  std::vector<Size> columns;  // the independent ones come first
  Size rank, width;
  Table to_basis;     // a row for each direction, which takes a row of X to its coordinate; then zero rows
  Table to_coef;      // a row for each direction: the shortest coefficients that give it
  Table eigenvalues;  // of X'X in each direction, or 1 if it was not diagonalised
  Table conditions;   // how far each direction magnifies the rounding of X, squared
  double doubtful;    // the eigenvalues that may have been dropped with the dependent columns, in all

  // `gram` has the upper triangle, in rows `pitch` apart. A column within `noise` of the others is dependent.
  // `centre` was taken off each of `count` rows.
  void find(const double* gram, Size pitch, Size d, const double* centre, Size count, double noise,
            bool diagonal) {
    d_ = d, width = round_up(d, kWide);
    factor_with_pivots(gram, pitch, noise);
    invert_triangle();
    find_null_space(centre, count, noise);
    for (Size k = 0; k < rank; ++k)
      for (Size j = 0; j < d; ++j) row(factor_, k)[j] *= lengths_[j], row(to_basis, k)[j] /= lengths_[j];
    eigenvalues.assign(rank, 1);
    if (diagonal) diagonalise();
    shorten();
  }

 private:
  double* row(Table& table, Size k) { return table.data() + k * width; }

  // Cholesky's method on columns of length 1. `rest_` keeps the squared distance of each from those taken.
  void factor_with_pivots(const double* gram, Size pitch, double noise) {
    columns.resize(d_), lengths_.resize(d_), rest_.resize(d_), factor_.assign(d_ * width, 0);
    std::iota(columns.begin(), columns.end(), 0);
    for (Size j = 0; j < d_; ++j) {
      double square = gram[j * pitch + j];
      lengths_[j] = square > 0 ? std::sqrt(square) : 1, rest_[j] = square > 0;
    }
    for (rank = 0; rank < d_; ++rank) {
      Size k = rank, pivot = std::max_element(rest_.begin() + k, rest_.end()) - rest_.begin();
      if (!(rest_[pivot] > noise * noise)) break;
      swap_columns(k, pivot);
      double* own = row(factor_, k);
      for (Size j = k + 1; j < d_; ++j) {
        auto [first, second] = std::minmax(columns[k], columns[j]);
        own[j] = gram[first * pitch + second] / (lengths_[k] * lengths_[j]);
      }
      Size start = k / kWide * kWide;
      for (Size i = 0; i < k; ++i)
        add_multiple(own + start, -row(factor_, i)[k], row(factor_, i) + start, width - start);
      std::fill(own, own + k, 0);
      own[k] = std::sqrt(rest_[k]);
      double inverse = 1 / own[k];
      for (Size j = k + 1; j < d_; ++j) own[j] *= inverse, rest_[j] -= own[j] * own[j];
    }
  }

  void swap_columns(Size a, Size b) {
    std::swap(columns[a], columns[b]), std::swap(lengths_[a], lengths_[b]), std::swap(rest_[a], rest_[b]);
    for (Size i = 0; i < rank; ++i) std::swap(row(factor_, i)[a], row(factor_, i)[b]);
  }

  void invert_triangle() {
    to_basis.assign(round_up(rank, 4) * width, 0);
    for (Size k = 0; k < rank; ++k) {
      double *own = row(to_basis, k), inverse = 1 / row(factor_, k)[k];
      for (Size i = 0; i < k; ++i)
        add_multiple(own, -inverse * row(factor_, i)[k], row(to_basis, i), round_up(i + 1, kWide));
      own[k] = inverse;
    }
  }

  // The rank is sure if each dependent column is so to its last digit, and the others are far from that.
  void find_null_space(const double* centre, Size count, double noise) {
    nulls_.assign((d_ - rank) * width, 0), doubtful = 0;
    if (rank == d_) return;
    bool is_sure = 64 * noise * std::sqrt(dot(to_basis.data(), to_basis.data(), rank * width)) < 1;
    double last_digit = FLT_EPSILON * (2 + std::sqrt(d_) / 8);
    for (Size j = rank; j < d_; ++j) {
      double* null = row(nulls_, j - rank);
      for (Size k = 0; k < rank; ++k) add_multiple(null, -row(factor_, k)[j], row(to_basis, k), width);
      double square = 1 + dot(null, null, width);
      double uncentred = square;  // the digits that centring took off were rounded too
      for (Size i = 0; i <= j; ++i)
        uncentred += count * std::pow((i < j ? null[i] : 1) * centre[columns[i]] / lengths_[i], 2);
      is_sure &= rest_[j] <= last_digit * last_digit * uncentred;
      if (rest_[j] != 0 || square > 1)  // a column of zeros is beyond doubt
        doubtful += (max(rest_[j], 0.0) + FLT_EPSILON * FLT_EPSILON * square) * lengths_[j] * lengths_[j];
      // Rounding in a large column would otherwise swamp the coefficient of a small one.
      for (Size i = 0; i < rank; ++i)
        if (null[i] * null[i] < FLT_EPSILON * FLT_EPSILON * square) null[i] = 0;
      for (Size k = 0; k < rank; ++k) row(factor_, k)[j] = -dot(row(factor_, k), null, width);
      null[j] = 1;
      for (Size i = 0; i <= j; ++i) null[i] /= lengths_[i];
      remove_nulls(null, j - rank);
      double length = std::sqrt(dot(null, null, width));
      for (Size i = 0; i <= j; ++i) null[i] /= length;
    }
    if (is_sure) doubtful = 0;
  }

  void remove_nulls(double* vector, Size count) {
    for (int pass = 0; pass < 2; ++pass)  // the second takes back the first one's rounding
      for (Size i = 0; i < count; ++i)
        add_multiple(vector, -dot(vector, row(nulls_, i), width), row(nulls_, i), width);
  }

  // Jacobi's rotations make the factor's rows orthogonal. They keep the digits of small eigenvalues.
  void diagonalise() {
    constexpr int kMostSweeps = 60;
    for (int sweep = 0, moved = true; moved && sweep < kMostSweeps; ++sweep) {
      moved = false;
      for (Size a = 0; a < rank; ++a)
        for (Size b = a + 1; b < rank; ++b) moved |= rotate(a, b);
    }
    for (Size k = 0; k < rank; ++k) eigenvalues[k] = dot(row(factor_, k), row(factor_, k), width);
  }

  bool rotate(Size a, Size b) {
    const double *first = row(factor_, a), *second = row(factor_, b);
    Doubles sums[3] = {};
    for (Size i = 0; i < width; i += kWide) {
      Doubles p = load(first + i), q = load(second + i);
      sums[0] += p * p, sums[1] += q * q, sums[2] += p * q;
    }
    double aa = sum(sums[0]), bb = sum(sums[1]), ab = sum(sums[2]);
    if (!(ab * ab > 1e-18 * aa * bb)) return false;
    double half_gap = (bb - aa) / 2;
    double tangent = ab / (half_gap + std::copysign(std::sqrt(half_gap * half_gap + ab * ab), half_gap));
    double cosine = 1 / std::sqrt(1 + tangent * tangent), sine = cosine * tangent;
    for (Table* table : {&factor_, &to_basis}) {
      double *upper = row(*table, a), *lower = row(*table, b);
      for (Size i = 0; i < width; i += kWide) {
        Doubles p = load(upper + i), q = load(lower + i);
        store(upper + i, cosine * p - sine * q), store(lower + i, sine * p + cosine * q);
      }
    }
    return true;
  }

  void shorten() {
    to_coef = to_basis, conditions.assign(rank, 0);
    for (Size k = 0; k < rank; ++k) {
      double* coef = row(to_coef, k);
      remove_nulls(coef, d_ - rank);
      for (Size j = 0; j < d_; ++j) conditions[k] += (coef[j] * lengths_[j]) * (coef[j] * lengths_[j]);
    }
  }

  Size d_;
  Table lengths_, rest_;
  Table factor_;  // X = U factor, with orthonormal U
  Table nulls_;   // orthonormal coefficients that give 0
};

}  // namespace lal
