// Squared distances from each query to all points, handed to a reduction while they are in the cache.
// Differences come first: expanding the square cancels for data far from the origin.
#pragma once

#include <cmath>
#include <vector>

#include "threads.h"

namespace lal {

template <class T>
struct Cloud {
  const T* rows;  // (count, d)
  Size count, d;

  const T* operator[](Size row) const { return rows + row * d; }
  bool is_finite() const {
    return std::all_of(rows, rows + count * d, [](T x) { return std::isfinite(x); });
  }
};

// Each coordinate's gap is multiplied by its `scale`, if any, and the sum of squares by `factor`.
template <class T>
struct Metric {
  const T* scale;
  T factor = 1;

  // One scale for all can wait until the end, unless the squares could then leave the floats' range.
  Metric(const T* scale, Size d) : scale(scale) {
    if (scale && std::equal(scale + 1, scale + d, scale) && *scale > T(1e-6) && *scale < T(1e6))
      factor = *scale * *scale, this->scale = nullptr;
  }
};

template <class T>
class Distances {
  static constexpr Size kVectors = 2, kTile = kVectors * kLanes<T>, kQueries = 4;

 public:
  Distances(Cloud<T> points, const T* scale)
      : d_(points.d),
        padded_(divide_up(points.count, kTile) * kTile),
        metric_(scale, d_),
        tiles_(padded_ * d_, kInfinity<T>) {
    for (Size i = 0; i < points.count; ++i)
      for (Size j = 0; j < d_; ++j)
        tiles_[(i / kTile * d_ + j) * kTile + i % kTile] = points.rows[i * d_ + j];
  }

  // Calls visit(state, query, squared). `squared` may be edited, and is padded to whole vectors with
  // infinity.
  template <class State, class Visit>
  void for_each(const Pool& pool, Cloud<T> queries, Visit visit) const {
    // In many dimensions the points do not fit the cache, so more queries share one pass over them.
    Size block = kQueries * std::clamp<Size>(min(d_ / 8, (1 << 22) / padded_), 1, 8);
    Size cost = block * padded_ * (d_ + 12) / kLanes<T>;
    parallel_for<std::pair<State, Scratch<T>>>(
        pool, divide_up(queries.count, block), cost, [&](auto& state, Size task) {
          Size first = task * block, count = min(block, queries.count - first);
          T* squared = state.second.room_for(block * padded_);
          for (Size q = 0; q < count && d_ < 16; q += kQueries)
            fill(queries, first + q, 0, padded_, squared + q * padded_);
          for (Size start = 0; start < padded_ && d_ >= 16; start += kTile)
            for (Size q = 0; q < count; q += kQueries)
              fill(queries, first + q, start, start + kTile, squared + q * padded_);
          for (Size q = 0; q < count; ++q) visit(state.first, first + q, squared + q * padded_);
        });
  }

 private:
  void fill(Cloud<T> queries, Size first, Size start, Size stop, T* squared) const {
    const T* rows[kQueries];
    for (Size q = 0; q < kQueries; ++q) rows[q] = queries.rows + min(first + q, queries.count - 1) * d_;
    metric_.scale ? fill_tiles<true>(rows, start, stop, squared)
                  : fill_tiles<false>(rows, start, stop, squared);
  }

  template <bool kScaled>
  void fill_tiles(const T* (&queries)[kQueries], Size start, Size stop, T* squared) const {
    const Size d = d_, padded = padded_;
    const T *tile = tiles_.data() + start * d, *scale = metric_.scale, factor = metric_.factor;
    // One long sum would round by more than the comparisons allow for, so coordinates are added in runs.
    const Size run = max<Size>(32, std::sqrt(double(d)));
    for (; start < stop; start += kTile) {
      for (Size first = 0; first < d; first += run) {
        Vector<T> totals[kQueries * kVectors] = {};
        for (Size j = first, last = min(first + run, d); j < last; ++j, tile += kTile) {
#pragma GCC unroll 8
          for (Size k = 0; k < kQueries * kVectors; ++k) {
            auto gap = load(tile + k % kVectors * kLanes<T>) - queries[k / kVectors][j];
            if constexpr (kScaled) gap *= scale[j];
            totals[k] += gap * gap;
          }
        }
#pragma GCC unroll 8
        for (Size k = 0; k < kQueries * kVectors; ++k) {
          T* target = squared + k / kVectors * padded + start + k % kVectors * kLanes<T>;
          store(target, first ? totals[k] * factor + load(target) : totals[k] * factor);
        }
      }
    }
  }

  Size d_, padded_;
  Metric<T> metric_;
  std::vector<T> tiles_;  // (tiles, d, kTile)
};

}  // namespace lal
