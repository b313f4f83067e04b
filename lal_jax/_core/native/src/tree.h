// A k-d tree, so that a query meets only the points that can matter to it.
//
// Points are put in k-d order and cut into leaves of a few vectors. Above the leaves, each box bounds one
// vector's worth of boxes, so that one pass over the coordinates measures the distance to all of them.
#pragma once

#include <numeric>
#include <optional>

#include "distances.h"

namespace lal {

// A query's squared distances to the points of some leaves, side by side.
template <class T>
struct Nearby {
  std::vector<Size> leaves;
  std::vector<T> squared;  // it only grows, so it may be longer
};

template <class T>
class Tree {
  static constexpr Size kVectors = 4, kWide = kLanes<T>, kNone = -1;

 public:
  static constexpr Size kLeaf = kVectors * kWide;

  // Building it costs about as much as so many queries that meet every point.
  static constexpr Size kBuildQueries = 350;
  // In a crowd it skips only a part of the points, so it needs more queries than that to pay.
  static constexpr Size kFewestQueries = 2048;

  static bool can_pay(Cloud<T> points, Size queries, Size fewest_queries = kFewestQueries) {
    return points.d <= 16 && points.count >= 1024 && queries >= fewest_queries;
  }

  // None where building it would cost more than it can save, or a point is not finite.
  static std::optional<Tree> worth_building(const Pool& pool, Cloud<T> points, const T* scale, Size queries,
                                            Size fewest_queries = kFewestQueries) {
    if (!can_pay(points, queries, fewest_queries) || !points.is_finite()) return {};
    return Tree(pool, points, scale);
  }

  // The original number of the point at each place. The last leaf is padded with -1.
  const Bits<T>* numbers(Size leaf) const { return order_.data() + leaf * kLeaf; }

  // Calls visit(state, query, home) for each query, neighbours one after another. `home` is a leaf near it.
  // It calls nothing, and gives false, if `leaves_met(state, query, home)` shows that too few are skipped.
  template <class State, class Probe, class Visit>
  bool for_each(const Pool& pool, Cloud<T> queries, Probe leaves_met, Visit visit) const {
    constexpr Size kProbes = 16;
    State probing{};
    Size met = 0;
    for (Size i = 0; i < kProbes; ++i) {
      Size query = i * queries.count / kProbes;
      met += leaves_met(probing, query, home_of(queries[query]));
    }
    if (2 * met > kProbes * counts_[0]) return false;

    std::vector<std::int32_t> homes(queries.count), sorted(queries.count), starts(counts_[0] + 1);
    parallel_for<Nothing>(pool, queries.count, 300, [&](Nothing, Size q) { homes[q] = home_of(queries[q]); });
    for (auto home : homes) ++starts[home + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (Size q = 0; q < queries.count; ++q) sorted[starts[homes[q]]++] = q;
    parallel_for<State>(pool, queries.count, 1000, [&](State& state, Size i) {
      if (i + 4 < queries.count) __builtin_prefetch(queries[sorted[i + 4]]);
      visit(state, sorted[i], homes[sorted[i]]);
    });
    return true;
  }

  // Adds one leaf, and gives its distances.
  T* add(Nearby<T>& nearby, const T* query, Size leaf) const {
    nearby.leaves.push_back(leaf);
    return measure(nearby, query, nearby.leaves.size() - 1);
  }

  // Calls take(squared, number) for the nearby points whose lanes choose(squared, numbers) marks.
  template <class Choose, class Take>
  void for_each_lane(const Nearby<T>& nearby, Choose choose, Take take) const {
    const T* squared = nearby.squared.data();
    for (Size leaf : nearby.leaves) {
      const Bits<T>* own = numbers(leaf);
      std::uint32_t chosen = 0;
#pragma GCC unroll 4
      for (Size i = 0; i < kLeaf; i += kWide)
        chosen |= lanes_of(choose(load(squared + i), load(own + i))) << i;
      for (; chosen; chosen &= chosen - 1) take(squared[__builtin_ctz(chosen)], own[__builtin_ctz(chosen)]);
      squared += kLeaf;
    }
  }

  // Makes the distance to the point of this number infinite, if there is one and it is nearby.
  void leave_out(Nearby<T>& nearby, Size number) const {
    if (number < 0 || number >= Size(places_.size())) return;
    auto leaf = std::find(nearby.leaves.begin(), nearby.leaves.end(), places_[number] / kLeaf);
    if (leaf != nearby.leaves.end())
      nearby.squared[(leaf - nearby.leaves.begin()) * kLeaf + places_[number] % kLeaf] = kInfinity<T>;
  }

  // Takes every leaf that may hold a point within this squared distance. Larger boxes are opened up to
  // `widening` further for each level. passed_over(squared, count) gets the distances to the boxes that stay
  // shut, with infinity for the others, and the most points that one of them holds.
  template <class PassedOver>
  void take_within(Nearby<T>& nearby, const T* query, T reach, T widening, PassedOver passed_over) const {
    auto open = [&](auto& open, Size level, Size group) -> void {
      Vector<T> squared = distances(query, level, group);
      auto is_near = squared <= reach + level * widening;
      passed_over(is_near ? splat(kInfinity<T>) : squared, kLeaf << level * __builtin_ctz(kWide));
      for (unsigned near = lanes_of(is_near) & present(level, group); near; near &= near - 1) {
        Size box = group * kWide + __builtin_ctz(near);
        level ? open(open, level - 1, box) : nearby.leaves.push_back(box);
      }
    };
    nearby.leaves.clear();
    open(open, top(), 0);
    measure(nearby, query, 0);
  }

  // Adds leaves from the nearest outward, while they may hold a point nearer than what `take` last gave.
  template <class Take>
  void add_nearest(Nearby<T>& nearby, const T* query, Take take) const {
    T reach = kInfinity<T>;
    add_nearest(nearby, query, reach, take, top(), 0);
  }

 private:
  using Range = std::pair<Size, Size>;
  using Keys = std::vector<std::pair<T, std::int32_t>>;

  Tree(const Pool& pool, Cloud<T> points, const T* scale)
      : d_(points.d), metric_(scale, d_), counts_{divide_up(points.count, kLeaf)} {
    arrange(pool, points);
    tiles_.assign(order_.size() * d_, kInfinity<T>);
    add_level();
    parallel_for<Nothing>(pool, counts_[0], 20 * kLeaf * d_, [&](Nothing, Size leaf) {
      for (Size i = 0; i < kLeaf && numbers(leaf)[i] != kNone; ++i)
        for (Size j = 0; j < d_; ++j) {
          T x = tiles_[(leaf * d_ + j) * kLeaf + i] = points[numbers(leaf)[i]][j];
          enclose(0, leaf, j, x, x);
        }
    });
    for (Size level = 0; counts_[level] > kWide; ++level) {
      counts_.push_back(divide_up(counts_[level], kWide));
      add_level();
      for (Size box = 0; box < counts_[level]; ++box)
        for (Size j = 0; j < d_; ++j) {
          const T* side = boxes_[level].data() + side_of(box, j);
          enclose(level + 1, box / kWide, j, side[0], side[kWide]);
        }
    }
  }

  void arrange(const Pool& pool, Cloud<T> points) {
    Keys keys(points.count);
    for (Size i = 0; i < points.count; ++i) keys[i].second = i;
    std::vector<Range> ranges{{0, points.count}};
    for (Size longest = points.count; longest > kLeaf; longest = left_part(longest)) {
      std::vector<Range> halves(2 * ranges.size());
      parallel_for<Nothing>(pool, ranges.size(), 30 * longest, [&](Nothing, Size i) {
        auto [start, stop] = ranges[i];
        Size middle = stop - start > kLeaf ? split(points, keys, start, stop) : stop;
        halves[2 * i] = {start, middle}, halves[2 * i + 1] = {middle, stop};
      });
      ranges = std::move(halves);
    }
    order_.assign(counts_[0] * kLeaf, kNone);
    places_.resize(points.count);
    for (Size i = 0; i < points.count; ++i) order_[i] = keys[i].second, places_[keys[i].second] = i;
  }

  // A power of 2 of leaves, so that the boxes above them follow the splits.
  static Size left_part(Size count) {
    Size left = kLeaf;
    while (2 * left < count) left *= 2;
    return left;
  }

  // Along the coordinate in which a sample of them spreads most.
  Size split(Cloud<T> points, Keys& keys, Size start, Size stop) const {
    Size widest = 0, stride = divide_up(stop - start, 32), middle = start + left_part(stop - start);
    T most = 0;
    for (Size j = 0; j < d_; ++j) {
      T low = kInfinity<T>, high = -low;
      for (Size i = start; i < stop; i += stride)
        low = min(low, points[keys[i].second][j]), high = max(high, points[keys[i].second][j]);
      if (T spread = (high - low) * (metric_.scale ? metric_.scale[j] : 1); spread > most)
        most = spread, widest = j;
    }
    for (Size i = start; i < stop; ++i) keys[i].first = points[keys[i].second][widest];
    std::nth_element(keys.begin() + start, keys.begin() + middle, keys.begin() + stop,
                     [](auto a, auto b) { return a.first < b.first; });
    return middle;
  }

  // Each group of boxes has, for each coordinate, a vector of lower sides and one of upper sides.
  Size side_of(Size box, Size j) const { return (box / kWide * d_ + j) * 2 * kWide + box % kWide; }
  Size top() const { return counts_.size() - 1; }

  void add_level() {
    auto& sides = boxes_.emplace_back(divide_up(counts_.back(), kWide) * d_ * 2 * kWide);
    for (Size i = 0; i < Size(sides.size()); ++i) sides[i] = i / kWide % 2 ? -kInfinity<T> : kInfinity<T>;
  }

  void enclose(Size level, Size box, Size j, T low, T high) {
    T* side = boxes_[level].data() + side_of(box, j);
    side[0] = min(side[0], low), side[kWide] = max(side[kWide], high);
  }

  // The distances to the nearby leaves from the `first` on.
  T* measure(Nearby<T>& nearby, const T* query, Size first) const {
    const Size count = nearby.leaves.size(), d = d_;
    if (Size(nearby.squared.size()) < count * kLeaf) nearby.squared.resize(2 * count * kLeaf);
    const T *scale = metric_.scale, *tiles = tiles_.data(), factor = metric_.factor;
    const Size* leaves = nearby.leaves.data();
    T* squared = nearby.squared.data();
    auto fill = [&](auto is_scaled) {
      for (Size i = first; i < count; ++i) {
        const T* tile = tiles + leaves[i] * d * kLeaf;
        Vector<T> totals[kVectors] = {};
        for (Size j = 0; j < d; ++j, tile += kLeaf) {
#pragma GCC unroll 4
          for (Size k = 0; k < kVectors; ++k) {
            auto gap = load(tile + k * kWide) - query[j];
            if constexpr (decltype(is_scaled)::value) gap *= scale[j];
            totals[k] += gap * gap;
          }
        }
#pragma GCC unroll 4
        for (Size k = 0; k < kVectors; ++k) store(squared + i * kLeaf + k * kWide, totals[k] * factor);
      }
    };
    scale ? fill(std::true_type{}) : fill(std::false_type{});
    return squared + first * kLeaf;
  }

  // No point in a box is nearer than this, however its distance rounds.
  Vector<T> distances(const T* query, Size level, Size group) const {
    const T* sides = boxes_[level].data() + group * d_ * 2 * kWide;
    Vector<T> total{};
    for (Size j = 0; j < d_; ++j, sides += 2 * kWide) {
      auto gap = max(max(load(sides) - query[j], query[j] - load(sides + kWide)), Vector<T>{});
      if (metric_.scale) gap *= metric_.scale[j];
      total += gap * gap;
    }
    return total * (metric_.factor * (1 - 32 * std::numeric_limits<T>::epsilon()));
  }

  unsigned present(Size level, Size group) const {
    return (1u << min(kWide, counts_[level] - group * kWide)) - 1;
  }

  static Size least_lane(Vector<T> values) {
    return __builtin_ctz(lanes_of(values == least_of(values)) | 1u << kWide) % kWide;
  }

  Size home_of(const T* query) const {
    Size box = 0;
    for (Size level = top(); level >= 0; --level)
      box = min(box * kWide + least_lane(distances(query, level, box)), counts_[level] - 1);
    return box;
  }

  template <class Take>
  void add_nearest(Nearby<T>& nearby, const T* query, T& reach, Take& take, Size level, Size group) const {
    for (auto left = distances(query, level, group); lanes_of(left < reach) & present(level, group);) {
      Size lane = least_lane(left), box = group * kWide + lane;
      left = lane_numbers<T>() == T(lane) ? splat(kInfinity<T>) : left;
      if (box >= counts_[level]) return;
      level ? add_nearest(nearby, query, reach, take, level - 1, box)
            : void(reach = take(add(nearby, query, box)));
    }
  }

  Size d_;
  Metric<T> metric_;
  std::vector<Size> counts_;  // of the boxes on each level, from the leaves up
  std::vector<Bits<T>> order_;
  std::vector<std::int32_t> places_;  // its inverse
  std::vector<T> tiles_;              // (leaves, d, kLeaf)
  std::vector<std::vector<T>> boxes_;
};

}  // namespace lal
