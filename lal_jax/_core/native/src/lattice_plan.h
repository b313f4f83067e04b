// Which queries the lattice serves faster than the tree or a pass over all points would.
//
// Costs are rough, in cycles. They depend on the data alone, so the same call always takes the same way.
#pragma once

#include "patch.h"
#include "tree.h"

namespace lal {

template <int D>
class LatticePlan {
  static constexpr double kTerm = 2, kTreeSearch = 1000;
  static constexpr double kPoint = D == 1 ? 120 : D == 2 ? 300 : 4000;     // to spread or to gather one
  static constexpr double kPatch = 1000 + 3 * Patch<D>::kNodes;            // to fill or to assemble one
  static constexpr double kShareMet = D == 1 ? 0.45 : D == 2 ? 0.2 : 0.1;  // of the cells around, by the tree

 public:
  struct Served {
    Size cell;                           // of the queries
    std::vector<Neighbor<D>> neighbors;  // of the points
    double saving;
  };
  std::vector<Served> served;
  std::vector<bool> is_needed;  // for each cell of the points

  // A first look, which costs little where the answer is no.
  static bool is_promising(Cloud<float> points, const float* scale, Size queries) {
    double by_lattice = kPoint * (points.count + queries) + 2 * power(2, D) * kPatch;
    if (kTerm * points.count * queries < 1.5 * by_lattice) return false;
    if (!Tree<float>::can_pay(points, queries)) return true;
    double crowd = typical_crowd(points, scale);
    double near = min<double>(power(3, D) * crowd, points.count);
    return queries * by_tree(crowd, near) > by_lattice + 2 * kPatch * points.count / crowd;
  }

  LatticePlan(Cloud<float> cloud, const Cells<D>& points, const Cells<D>& queries, Size n_queries)
      : is_needed(points.count()) {
    bool has_tree = Tree<float>::can_pay(cloud, n_queries);
    std::vector<Served> candidates;
    for (Size cell = 0; cell < queries.count(); ++cell) {
      auto saving = [&](double by_terms) { return queries.size(cell) * (by_terms - kPoint) - 2 * kPatch; };
      if (saving(kTerm * cloud.count) <= 0) continue;
      auto neighbors = neighbors_of<D>(queries.key(cell), points);
      Size near = 0, crowd = points.size(points.find(queries.key(cell)));
      for (auto& neighbor : neighbors) near += points.size(neighbor.cell);
      double gain = saving(has_tree ? by_tree(crowd, near) : kTerm * cloud.count);
      if (near && gain > 0) candidates.push_back({cell, std::move(neighbors), gain});
    }
    std::stable_sort(candidates.begin(), candidates.end(),
                     [](auto& a, auto& b) { return a.saving > b.saving; });
    take_what_fits(candidates, points, cloud.count);
  }

 private:
  // A query's cost, with this many points in its cell, and in that and the cells around it.
  static double by_tree(double crowd, double near) {
    return kTreeSearch + kTerm * max(crowd, kShareMet * near);
  }

  // About how many points lie in a point's cell, from the pairs in a sample that share one.
  static double typical_crowd(Cloud<float> points, const float* scale) {
    Size size = 4 * std::sqrt(double(points.count));
    std::vector<float> rows;
    std::uint64_t state = 1;
    for (Size i = 0; i < size; ++i) {
      state = state * 6364136223846793005 +
              1442695040888963407;  // evenly spaced rows may be evenly spaced points
      const float* row = points[(state >> 32) % points.count];
      rows.insert(rows.end(), row, row + D);
    }
    Cells<D> sample({rows.data(), size, D}, scale, Position::kFurthest);
    double pairs = 0;
    for (Size cell = 0; cell < sample.count(); ++cell) pairs += sample.size(cell) * (sample.size(cell) - 1.0);
    return max(points.count * pairs / (size * (size - 1.0)), 1.0);
  }

  // The best cells first, while their patches fit in 64 MB and 256 bytes for each point.
  void take_what_fits(std::vector<Served>& candidates, const Cells<D>& points, Size n) {
    Size room = ((Size{64} << 20) + 256 * n) / (Patch<D>::kNodes * sizeof(double));
    double saving = 0;
    for (auto& candidate : candidates) {
      auto is_new = [&](auto& neighbor) { return !is_needed[neighbor.cell]; };
      Size added = std::count_if(candidate.neighbors.begin(), candidate.neighbors.end(), is_new);
      if (added > room) continue;
      for (auto& neighbor : candidate.neighbors) {
        if (is_new(neighbor)) saving -= kPoint * points.size(neighbor.cell);
        is_needed[neighbor.cell] = true;
      }
      room -= added, saving += candidate.saving;
      served.push_back(std::move(candidate));
    }
    if (saving <= 0) served.clear();
  }
};

}  // namespace lal
