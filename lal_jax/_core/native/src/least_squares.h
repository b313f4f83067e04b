// Least squares for float32 data by the normal equations in float64, which keep more digits than a QR in
// float32 would. least_squares/_solution.py has the reference, and takes over where this gives up.
#pragma once

#include <cfloat>
#include <cmath>
#include <vector>

#include "threads.h"

namespace lal {

struct Solved {
  float *coef, *residuals, *leverages, *row_terms;
  float *terms, *condition;  // the condition is NaN if the data are not finite, or the columns dependent
};

class LeastSquares {
  static constexpr Size kWide = kLanes<double>, kTall = 4, kAcross = 2 * kWide, kBlock = 64, kMostChunks = 32;
  using Table = std::vector<double>;  // rows of `width_` numbers: x, then y, then zeros

 public:
  // `used` may be null.
  LeastSquares(const Pool& pool, const float* x, const float* y, const bool* used, Size n, Size d)
      : pool_(pool),
        x_(x),
        y_(y),
        used_(used),
        n_(n),
        d_(d),
        width_(divide_up(d + 1, 8) * 8),
        centre_(width_) {}

  void solve(bool intercept, Solved out) {
    double count = used_ ? std::count(used_, used_ + n_, true) : n_;
    Table means = add_up(2, width_, [&](const double* block, double* totals) {
      for (Size i = 0; i < kBlock; ++i, block += width_)
        for (Size j = 0; j < width_; ++j) totals[j] += block[j], totals[width_ + j] += std::abs(block[j]);
    });
    for (double& mean : means) mean /= count;
    const double* sizes = means.data() + width_;
    if (intercept) centre_.assign(means.begin(), means.begin() + width_);
    Table gram = add_up(width_, width_ * width_ / 8, [&](const double* block, double* totals) {
      for (Size i = 0; i < d_; i += kTall)
        for (Size j = i / kAcross * kAcross; j <= d_; j += kAcross)
          add_products(block + i, 1, width_, block + j, kBlock, totals + i * width_ + j);
    });

    Table map = inverse_root(gram), units(width_);
    double squares = intercept, usual = 0, offset = centre_[d_];
    double least_precise = sizes[d_] > 0 ? 2 * FLT_MIN / FLT_EPSILON : 0;  // less loses digits to underflow
    for (Size j = 0; j < d_; ++j) {
      double coef = -map[j * width_ + d_];
      for (Size k = j; k < d_; ++k) squares += gram[j * width_ + j] * std::pow(map[j * width_ + k], 2);
      out.coef[j] = coef, usual += sizes[j] * max(std::abs(coef), least_precise), offset -= centre_[j] * coef;
      units[j] = sizes[j] > 0 ? 1 / sizes[j] : 1;
    }
    if (intercept) out.coef[d_] = offset;
    *out.terms = sizes[d_] + usual, *out.condition = std::isfinite(*out.terms) ? std::sqrt(squares) : NAN;

    for_each_block(width_ * width_ / 8, [&](Size, Size first, double* block) {
      double* mapped = block + kBlock * width_;
      for (Size i = 0; i < min(kBlock, n_ - first); ++i, block += width_) {
        if (i % kTall == 0) {
          std::fill(mapped, mapped + kTall * width_, 0);
          for (Size j = 0; j <= d_; j += kAcross)
            add_products(block, width_, 1, map.data() + j, min(j + kAcross, d_ + 1), mapped + j);
        }
        double* row = mapped + i % kTall * width_;
        Vector<double> leverage{}, largest{};
        for (Size j = 0; j < width_; j += kWide) {
          auto entry = lane_numbers<double>() < double(d_ - j) ? load(row + j) : Vector<double>{};
          auto relative = (load(block + j) + load(centre_.data() + j)) * load(units.data() + j);
          leverage += entry * entry, largest = max(largest, max(relative, -relative));
        }
        bool is_used = !used_ || used_[first + i];
        out.residuals[first + i] = row[d_];
        out.leverages[first + i] = is_used ? sum(leverage) + intercept / count : 0;
        out.row_terms[first + i] = is_used ? (std::abs(y_[first + i]) - least_of(-largest) * usual) / 2 : 0;
      }
    });
  }

 private:
  // The chunks do not depend on the threads, so neither does the rounding.
  Size chunks() const { return min(kMostChunks, divide_up(n_, 16 * kBlock)); }

  // Calls work(chunk, first row, block). Masked rows are zeros, and kTall spare rows follow the block.
  template <class Work>
  void for_each_block(Size cost_of_a_row, Work work) const {
    Size blocks = divide_up(n_, kBlock), count = chunks();
    parallel_for<Table>(pool_, count, (cost_of_a_row + width_) * n_ / count, [&](Table& block, Size chunk) {
      block.resize((kBlock + kTall) * width_);
      for (Size first = chunk * blocks / count * kBlock; first < (chunk + 1) * blocks / count * kBlock;
           first += kBlock) {
        for (Size i = 0; i < kBlock; ++i) read(first + i, block.data() + i * width_);
        work(chunk, first, block.data());
      }
    });
  }

  void read(Size row, double* __restrict target) const {
    if (row >= n_ || (used_ && !used_[row])) return std::fill(target, target + width_, 0);
    const float* source = x_ + row * d_;
    for (Size j = 0; j < d_; ++j) target[j] = source[j] - centre_[j];
    target[d_] = y_[row] - centre_[d_];
  }

  // The sum over all blocks of what add(block, totals) adds to a table of so many rows.
  template <class Add>
  Table add_up(Size rows, Size cost_of_a_row, Add add) const {
    std::vector<Table> parts(chunks(), Table(rows * width_));
    for_each_block(cost_of_a_row, [&](Size chunk, Size, double* block) { add(block, parts[chunk].data()); });
    for (Size chunk = 1; chunk < chunks(); ++chunk)
      for (Size i = 0; i < rows * width_; ++i) parts[0][i] += parts[chunk][i];
    return parts[0];
  }

  // out[i, j] += the sum over k < count of a[i * i_step + k * k_step] b[k, j], for one tile.
  [[gnu::always_inline]] void add_products(const double* a, Size i_step, Size k_step, const double* b,
                                           Size count, double* out) const {
    const Size width = width_;
    Vector<double> totals[kTall * 2] = {};
    for (Size k = 0; k < count; ++k, a += k_step, b += width) {
#pragma GCC unroll 8
      for (Size t = 0; t < kTall * 2; ++t) totals[t] += a[t / 2 * i_step] * load(b + t % 2 * kWide);
    }
#pragma GCC unroll 8
    for (Size t = 0; t < kTall * 2; ++t) {
      double* target = out + t / 2 * width + t % 2 * kWide;
      store(target, load(target) + totals[t]);
    }
  }

  // With R the Cholesky factor of x'x, the triangle that takes a row (x, y) to (x R^-1, its residual).
  Table inverse_root(Table root) const {
    Table inverse(width_ * width_);
    for (Size i = 0; i < d_; ++i) {
      double *row = root.data() + i * width_, scale = 1 / std::sqrt(row[i]);
      for (Size j = i; j <= d_; ++j) row[j] *= scale;
      for (Size k = i + 1; k < d_; ++k)
        for (Size j = k; j <= d_; ++j) root[k * width_ + j] -= row[k] * row[j];
    }
    root[d_ * width_ + d_] = 1;
    for (Size i = d_; i >= 0; --i) {
      double* row = inverse.data() + i * width_;
      row[i] = 1;
      for (Size k = i + 1; k <= d_; ++k)
        for (Size j = k; j <= d_; ++j) row[j] -= root[i * width_ + k] * inverse[k * width_ + j];
      for (Size j = i; j <= d_; ++j) row[j] /= root[i * width_ + i];
    }
    return inverse;
  }

  const Pool& pool_;
  const float *x_, *y_;
  const bool* used_;
  Size n_, d_, width_;
  Table centre_;
};

}  // namespace lal
