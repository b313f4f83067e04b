// Kernel sums and conformal counts: from the lattice where it can vouch for them, and otherwise term by term.
// The queries that it leaves lie apart from the crowds, so a tree pays for fewer of them.
#pragma once

#include "lattice.h"
#include "terms.h"

namespace lal {

// Calls by_lattice(lattice), which gives the queries that it left, if a lattice is worth building.
template <class T, class ByLattice>
std::optional<std::vector<Size>> left_by_lattice(const Pool& pool, Cloud<T> queries, Cloud<T> points,
                                                 const T* scale, bool compact, ByLattice by_lattice) {
  if constexpr (std::is_same_v<T, float>) {
    auto attempt = [&](auto dimensions) -> std::optional<std::vector<Size>> {
      auto lattice = Lattice<decltype(dimensions)::value>::worth_building(pool, points, scale, queries);
      if (lattice) return by_lattice(*lattice);
      return {};
    };
    if (!compact && points.d == 1) return attempt(std::integral_constant<int, 1>{});
    if (!compact && points.d == 2) return attempt(std::integral_constant<int, 2>{});
    if (!compact && points.d == 3) return attempt(std::integral_constant<int, 3>{});
  }
  return {};
}

template <class T>
std::vector<T> rows_at(const T* rows, Size width, const std::vector<Size>& numbers) {
  std::vector<T> taken;
  for (Size number : numbers) taken.insert(taken.end(), rows + number * width, rows + (number + 1) * width);
  return taken;
}

// Calls by_terms(some, results) on the queries of these numbers, and puts the results in their places.
template <class T, class Result, class ByTerms>
void for_some(Cloud<T> queries, const std::vector<Size>& numbers, Result* out, ByTerms by_terms) {
  if (numbers.empty()) return;
  std::vector<T> rows = rows_at(queries.rows, queries.d, numbers);
  std::vector<Result> results(numbers.size());
  by_terms(Cloud<T>{rows.data(), Size(numbers.size()), queries.d}, results.data());
  for (size_t i = 0; i < numbers.size(); ++i) out[numbers[i]] = results[i];
}

// The log of each query's kernel sum, without the point skip[query] if there is such a point.
template <class T>
void log_sums(const Pool& pool, Cloud<T> queries, Cloud<T> points, const T* scale, const std::int32_t* skip,
              bool compact, T* out) {
  auto left = left_by_lattice(pool, queries, points, scale, compact, [&](const auto& lattice) {
    return lattice.template for_each<Nothing>(pool, skip, [&](Nothing, const auto& query) {
      out[query.number] = query.log_sum;
      return true;
    });
  });
  if (!left)
    return log_sums_by_terms(pool, queries, points, scale, skip, compact, Tree<T>::kFewestQueries, out);
  for_some(queries, *left, out, [&](Cloud<T> some, T* results) {
    log_sums_by_terms(pool, some, points, scale, rows_at(skip, 1, *left).data(), compact,
                      Tree<T>::kBuildQueries, results);
  });
}

// The points of a query's window that are near enough for the query to raise their sums.
// Queries come in rising order of their sums, so each search starts where the last one ended.
class NearbyInWindow {
 public:
  Window<float> next_window(Room<float> room, float log_sum, const float* scores, const float* sure, Size n) {
    Window<float> window(room, log_sum, scores, sure, n, low_, high_);
    low_ = window.low, high_ = window.high;
    return window;
  }

  template <int D>
  void find(const Cells<D>& points, const typename Lattice<D>::Query& query, const Window<float>& window,
            const float* scale, const float* all_scores) {
    // Beyond this squared distance, the query's term is lost in the rounding of the sums.
    float reach = 2 * (-std::log(std::numeric_limits<float>::epsilon() / 4) - query.log_sum);
    float gaps[D][3];  // squared, to the cells on each side
    for (int j = 0; j < D; ++j) {
      Position position(query.point[j], scale[j]);
      float below = (position.node + position.fraction) / 2, above = kCellNodes / 2 - below;
      gaps[j][0] = below * below, gaps[j][1] = 0, gaps[j][2] = above * above;
    }
    count_ = 0;
    for (size_t i = 0; i < query.neighbors.size(); ++i) {
      auto& [cell, side] = query.neighbors[i];
      float gap = 0;
      for (int j = 0; j < D; ++j) gap += gaps[j][side[j] + 1];
      if (gap > reach) continue;
      // A cell's points are in the order of their scores too, so its share of the window lies side by side.
      auto is_before = [low = std::int32_t(window.low)](std::int32_t number) { return number < low; };
      Size start = points.start(cell);
      before_[i] = count_leading(points.numbers() + start, points.size(cell), is_before, before_[i]);
      add(points, start + before_[i], points.stop(cell), query.point, window.high, scale, reach);
    }
    scores_.resize(count_);
    for (Size i = 0; i < count_; ++i) scores_[i] = all_scores[numbers_[i]];
  }

  // How many points conform no better than the query, unless that takes its sum without one of them.
  std::optional<Size> count(const Window<float>& window) {
    if (count_ == 0) return window.high;
    bool needs_terms = false;
    Size below = window.count({squared_.data(), count_, false}, scores_.data(), [&](Size) {
      needs_terms = true;
      return 0.0f;
    });
    if (needs_terms) return {};
    return window.high - count_ + below;
  }

 private:
  template <int D>
  void add(const Cells<D>& points, Size start, Size stop, const std::array<float, size_t(D)>& query,
           std::int32_t high, const float* scale, float reach) {
    const std::int32_t* numbers = points.numbers();
    for (; start < stop && numbers[start] < high; start += kLanes<float>) {
      if (Size room = count_ + kLanes<float>; room > Size(numbers_.size()))
        squared_.resize(2 * room), numbers_.resize(2 * room);
      Vector<float> squared{};
      for (int j = 0; j < D; ++j) {
        auto gap = (load(points.column(j) + start) - query[j]) * scale[j];
        squared += gap * gap;
      }
      auto own = load(numbers + start, stop - start, kLargest<std::int32_t>);
      auto is_near = (squared <= reach) & (own < high);
      compress(numbers_.data() + count_, own, is_near);
      count_ += compress(squared_.data() + count_, squared, is_near);
    }
  }

  Size low_ = 0, high_ = 0;
  std::array<Size, power(3, 3)> before_{};  // of each neighbour's points, before the window
  Size count_ = 0;
  std::vector<float> squared_, scores_;
  std::vector<std::int32_t> numbers_;
};

// How many points conform no better than each query.
template <class T>
void conformal_counts(const Pool& pool, Cloud<T> queries, Cloud<T> points, const T* scale, const T* scores,
                      const T* sure, Room<T> room, std::int32_t* out) {
  auto left = left_by_lattice(pool, queries, points, scale, room.compact, [&](const auto& lattice) {
    return lattice.template for_each<NearbyInWindow>(pool, nullptr, [&](auto& nearby, const auto& query) {
      auto window = nearby.next_window(room, query.log_sum, scores, sure, points.count);
      nearby.find(lattice.points(), query, window, scale, scores);
      auto count = nearby.count(window);
      out[query.number] = count.value_or(0);
      return count.has_value();
    });
  });
  if (!left)
    return counts_by_terms(pool, queries, points, scale, scores, sure, room, Tree<T>::kFewestQueries, out);
  for_some(queries, *left, out, [&](Cloud<T> some, std::int32_t* results) {
    counts_by_terms(pool, some, points, scale, scores, sure, room, Tree<T>::kBuildQueries, results);
  });
}

}  // namespace lal
