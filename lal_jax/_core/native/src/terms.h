// Kernel sums and conformal counts, term by term. density/_sums.py explains both, and is their reference.
#pragma once

#include "exponential.h"
#include "tree.h"

namespace lal {

// The kernel's terms for one query. `compact` is Epanechnikov's kernel, and the other is the Gaussian.
template <class T>
struct Terms {
  static constexpr T kLog2E = M_LOG2E;
  T* squared;
  Size n;
  bool compact;

  T log_value(T distance) const {
    return compact ? std::log(max<T>(1 - distance, 0)) : -min(distance, kLargest<T>) / 2;
  }

  T least(Size start, Size stop) const {
    Vector<T> least = splat(kInfinity<T>);
    for (Size i = start; i < stop; i += kLanes<T>)
      least = min(load(squared + i, stop - i, kInfinity<T>), least);
    return least_of(least);
  }

  T log_sum() const {
    if (compact) return std::log(add([](auto x) { return max(1 - x, Vector<T>{}); }));
    double plain = add([](auto x) { return exp2<T>(x * (-kLog2E / 2)); });
    if (plain > 1e-26) return std::log(plain);
    T nearest = least(0, n);  // terms that matter may have underflowed, so take them relative to the largest
    if (nearest == kInfinity<T>) return log_value(nearest);
    return std::log(add([=](auto x) { return exp2<T>((nearest - x) * (kLog2E / 2)); })) + log_value(nearest);
  }

  T log_sum_without(Size skip) {
    squared[skip] = kInfinity<T>;
    return n == 1 ? -kInfinity<T> : log_sum();
  }

  // How many of the points start to stop - 1 have S_i + K <= e^ceiling, or equal the query.
  Size count_below(const T* scores, Size start, Size stop, T ceiling) const {
    Vector<Bits<T>> count{};
    T unit = compact ? std::exp(-ceiling) : 0;
    for (Size i = start; i < stop; i += kLanes<T>) {
      auto x = load(squared + i, stop - i, T{1}),
           own = load(scores + i, stop - i, ceiling + 1 + std::abs(ceiling));
      auto shared = compact ? max(1 - x, Vector<T>{}) * unit
                            : exp2<T>((-min(x, splat(kLargest<T>)) / 2 - ceiling) * kLog2E);
      count -= (own <= ceiling) & ((exp2<T>((own - ceiling) * kLog2E) + shared <= 1) | (x == 0));
    }
    return sum(count);
  }

  template <class Term>
  double add(Term term) const {
    double total = 0;
    for (Size start = 0; start < n; start += 64 * kLanes<T>) {  // in short runs, so that rounding stays small
      Vector<T> run{};
      for (Size i = start; i < min(n, start + 64 * kLanes<T>); i += 2 * kLanes<T>)
        run += term(load(squared + i)) + term(load(squared + i + kLanes<T>));
      total += sum(run);
    }
    return total;
  }
};

// A query's kernel sum from a tree. The terms left out add up to less than half of its last digit.
template <class T>
struct Gathered {
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  Nearby<T> nearby;

  T log_sum(const Tree<T>& tree, Cloud<T> points, const T* query, Size home, Size skip, bool compact) {
    auto add_up = [&] {
      tree.leave_out(nearby, skip);
      return Terms<T>{nearby.squared.data(), Size(nearby.leaves.size()) * Tree<T>::kLeaf, compact}.log_sum();
    };
    auto within = [&](T reach, auto passed_over) {
      tree.take_within(nearby, query, reach, compact ? 0 : 2 * std::log(T(kLanes<T>)), passed_over);
      return add_up();
    };
    if (compact) return within(1, [](auto, Size) {});

    // This reach would do if the points lay evenly. The boxes beyond it bound what it leaves out.
    nearby.leaves.clear();
    tree.add(nearby, query, home);
    T log_share = std::log(kEpsilon / 4), reach = 2 * (1 + points.d - log_share - min<T>(add_up(), 0));
    Vector<T> beyond{};  // in units of the kernel at the reach
    T found = within(reach, [&](Vector<T> squared, Size count) {
      beyond += T(count) * exp2<T>((reach - squared) * T(M_LOG2E / 2));
    });
    if (std::log(sum(beyond)) - reach / 2 * (1 - 8 * kEpsilon) <= found + log_share) return found;
    return within(2 * (std::log(T(points.count)) - log_share - found) * (1 + 8 * kEpsilon),
                  [](auto, Size) {});
  }
};

// The log of each query's kernel sum, without the point skip[query] if there is such a point.
template <class T>
void log_sums_by_terms(const Pool& pool, Cloud<T> queries, Cloud<T> points, const T* scale,
                       const std::int32_t* skip, bool compact, Size fewest_for_a_tree, T* out) {
  if (auto tree = Tree<T>::worth_building(pool, points, scale, queries.count, fewest_for_a_tree)) {
    auto add_up = [&](Gathered<T>& gathered, Size query, Size home) {
      out[query] = gathered.log_sum(*tree, points, queries[query], home, skip[query], compact);
      return gathered.nearby.leaves.size();
    };
    if (tree->template for_each<Gathered<T>>(pool, queries, add_up, add_up)) return;
  }
  Distances<T>(points, scale).template for_each<Nothing>(pool, queries, [&](Nothing, Size query, T* squared) {
    Terms<T> terms{squared, points.count, compact};
    bool skips = skip[query] >= 0 && skip[query] < points.count;
    out[query] = skips ? terms.log_sum_without(skip[query]) : terms.log_sum();
  });
}

// How far rounding may have moved a log sum.
template <class T>
struct Room {
  T constant, slope;
  bool compact;

  T of(T log_sum) const { return constant + (std::isfinite(log_sum) ? slope * std::abs(log_sum) : 0); }
  T raised(T log_sum) const {
    return compact ? std::log(std::exp(double(log_sum + of(log_sum))) + of(log_sum)) : log_sum + of(log_sum);
  }
};

// The points before `low` conform no better than a query, those from `high` on conform better, and those
// between must be compared. `scores` are the sorted log S_i, and `sure` is log(S_i + 1).
template <class T>
struct Window {
  Room<T> room;
  T log_sum, ceiling;
  Size low, high;

  Window(Room<T> room, T log_sum, const T* scores, const T* sure, Size n, Size low_guess = 0,
         Size high_guess = 0)
      : room(room), log_sum(log_sum), ceiling(room.raised(log_sum)) {
    auto is_below = [this](T x) { return !(ceiling < x); };
    low = count_leading(sure, n, is_below, low_guess);
    high = max(low, count_leading(scores, n, is_below, high_guess));
  }

  // How many of these points conform no better. log_sum_without(i) is the query's without the i-th of them.
  template <class Without>
  Size count(Terms<T> terms, const T* scores, Without log_sum_without) const {
    // A near neighbour's term is on both sides and can swallow the rest, so it is compared on its own.
    Size n = terms.n;
    T least = terms.least(0, n), shared = std::exp(terms.log_value(least) - ceiling);
    Size dominant = shared > T(0.6) ? std::find(terms.squared, terms.squared + n, least) - terms.squared : n;
    Size count =
        terms.count_below(scores, 0, dominant, ceiling) + terms.count_below(scores, dominant + 1, n, ceiling);
    if (dominant < n) {
      T side = std::exp(scores[dominant] - ceiling) + shared;
      bool swallowed = side >= std::exp(log_sum - room.of(log_sum) - ceiling);
      if (side <= 1 || least == 0)
        count += !swallowed || scores[dominant] <= room.raised(log_sum_without(dominant));
    }
    return count;
  }
};

// How many points conform no better than each query.
template <class T>
void counts_by_terms(const Pool& pool, Cloud<T> queries, Cloud<T> points, const T* scale, const T* scores,
                     const T* sure, Room<T> room, Size fewest_for_a_tree, std::int32_t* out) {
  struct State : Gathered<T> {
    std::vector<T> squared, scores;  // of the nearby points in the window
    std::vector<Size> numbers;
  };
  Size n = points.count;
  if (auto tree = Tree<T>::worth_building(pool, points, scale, queries.count, fewest_for_a_tree)) {
    auto count = [&](State& own, Size query, Size home) {
      auto log_sum = [&](Size skip) {
        return own.log_sum(*tree, points, queries[query], home, skip, room.compact);
      };
      Window<T> window(room, log_sum(-1), scores, sure, n);
      own.squared.clear(), own.scores.clear(), own.numbers.clear();
      Bits<T> low = window.low, high = window.high;
      tree->for_each_lane(
          own.nearby, [=](auto, auto numbers) { return (numbers >= low) & (numbers < high); },
          [&](T squared, Size i) {
            own.squared.push_back(squared), own.scores.push_back(scores[i]), own.numbers.push_back(i);
          });
      // The window's other points are too far away for the query to raise their sums.
      Size near = own.numbers.size(), met = own.nearby.leaves.size();
      out[query] = high - near +
                   window.count({own.squared.data(), near, room.compact}, own.scores.data(),
                                [&](Size i) { return log_sum(own.numbers[i]); });
      return met;
    };
    if (tree->template for_each<State>(pool, queries, count, count)) return;
  }
  Distances<T>(points, scale).template for_each<Nothing>(pool, queries, [&](Nothing, Size query, T* squared) {
    Terms<T> terms{squared, n, room.compact};
    Window<T> window(room, terms.log_sum(), scores, sure, n);
    Size low = window.low;
    out[query] = low + window.count({squared + low, window.high - low, room.compact}, scores + low,
                                    [&](Size i) { return terms.log_sum_without(low + i); });
  });
}

}  // namespace lal
