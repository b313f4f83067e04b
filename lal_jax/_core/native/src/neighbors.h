// Distances to the k-th nearest point, and conformal counts. density/_neighbors.py is their reference.
#pragma once

#include "select.h"
#include "tree.h"

namespace lal {

// Finds a query's k least squared distances in a tree. `nearby` then holds every point below the last.
template <class T>
struct Search {
  static constexpr Size kWide = kLanes<T>;
  Nearby<T> nearby;
  std::vector<T> least;  // rising, after a -inf

  static std::optional<Tree<T>> tree_for(const Pool& pool, Cloud<T> points, Size queries, Size k) {
    if (k * k > 2 * points.count) return {};  // keeping k in order would take longer than all distances
    return Tree<T>::worth_building(pool, points, nullptr, queries);
  }

  const T* find(const Tree<T>& tree, const T* query, Size k) {
    least.assign(1 + divide_up(k, kWide) * kWide, kInfinity<T>);
    least[0] = -kInfinity<T>;
    T* found = least.data() + 1;
    nearby.leaves.clear();
    tree.add_nearest(nearby, query, [=](const T* squared) {
      std::uint32_t nearer = 0;
      for (Size i = 0; i < Tree<T>::kLeaf; i += kWide)
        nearer |= lanes_of(load(squared + i) < found[k - 1]) << i;
      for (; nearer; nearer &= nearer - 1) {
        auto x = splat(squared[__builtin_ctz(nearer)]);
        for (Size i = (k - 1) / kWide * kWide; i >= 0; i -= kWide)
          store(found + i, min(max(x, load(found + i - 1)), load(found + i)));
      }
      return found[k - 1];
    });
    return found;
  }

  // Calls visit(search, query, least), or gives false if the tree is of no help.
  template <class Visit>
  static bool for_each(const Pool& pool, const Tree<T>& tree, Cloud<T> queries, Size k, Visit visit) {
    auto leaves_met = [&](Search& search, Size query, Size) {
      search.find(tree, queries[query], k);
      return 2 * search.nearby.leaves.size();  // each takes about twice as long as in a plain pass
    };
    return tree.template for_each<Search>(pool, queries, leaves_met, [&](Search& search, Size query, Size) {
      visit(search, query, search.find(tree, queries[query], k));
    });
  }
};

// out[query, j] is the squared distance at indices[j] of the sorted ones.
template <class T>
void nearest(const Pool& pool, Cloud<T> queries, Cloud<T> points, const std::int32_t* indices, Size count,
             T* out) {
  auto clamped = [&](Size index) { return std::clamp<Size>(index, 0, points.count - 1); };
  Size k = clamped(*std::max_element(indices, indices + count)) + 1;
  auto tree = Search<T>::tree_for(pool, points, queries.count, k);
  if (tree && Search<T>::for_each(pool, *tree, queries, k, [&](auto&, Size query, const T* least) {
        for (Size j = 0; j < count; ++j) out[query * count + j] = least[clamped(indices[j])];
      }))
    return;
  Distances<T>(points, nullptr)
      .template for_each<Selector<T>>(pool, queries, [&](auto& selector, Size query, T* squared) {
        for (Size j = 0; j < count; ++j)
          out[query * count + j] = selector.one(squared, points.count, clamped(indices[j]));
      });
}

// Each query's squared distance to its k-th neighbour, and how many points have one at least `room` times
// that. With the query added, a point's own lies between `nearer` and `farther`.
template <class T>
void neighbor_counts(const Pool& pool, Cloud<T> queries, Cloud<T> points, const T* nearer, const T* farther,
                     Size k, T room, T* own, std::int32_t* counts) {
  Size n = points.count;
  k = std::clamp<Size>(k, 1, n);
  if (auto tree = Search<T>::tree_for(pool, points, queries.count, k)) {
    std::vector<T> radii(n);
    sort_rows(pool, farther, 1, n, radii.data());
    // Only the query's own neighbours can have their radius shortened to less than the query's.
    auto count = [&](Search<T>& search, Size query, const T* found) {
      T least = room * (own[query] = found[k - 1]);
      Size wider = n - count_leading(radii.data(), n, [=](T radius) { return radius < least; });
      tree->for_each_lane(
          search.nearby, [=](auto squared, auto) { return squared < least; },
          [&](T, Size i) { wider -= farther[i] >= least && nearer[i] < least; });
      counts[query] = wider;
    };
    if (Search<T>::for_each(pool, *tree, queries, k, count)) return;
  }
  Distances<T>(points, nullptr)
      .template for_each<Selector<T>>(pool, queries, [&](auto& selector, Size query, T* squared) {
        T least = room * (own[query] = selector.one(squared, n, k - 1));
        Vector<Bits<T>> count{};
        for (Size i = 0; i < n; i += kLanes<T>)
          count -= min(max(load(squared + i), load(nearer + i, n - i, T{0})),
                       load(farther + i, n - i, T{-1})) >= least;
        counts[query] = sum(count);
      });
}

}  // namespace lal
