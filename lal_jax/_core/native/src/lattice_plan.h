// Which queries the lattice serves faster than the tree or a pass over all points would.
//
// Costs are rough, in units of one term of a plain sum. They depend on the data alone, so the same call
// always takes the same way.
#pragma once

#include "patch.h"
#include "tree.h"

namespace lal {

template <int D>
class LatticePlan {
  static constexpr double kPoint = D == 1 ? 200 : D == 2 ? 400 : 4000;  // to spread or to gather one
  static constexpr double kPatch = 1500 + 4 * Patch<D>::kNodes;         // to fill or to assemble one
  static constexpr double kTreeSearch = 900;
  static constexpr double kTreeCrowd = 1.5 + D;  // for each point in the query's cell
  static constexpr double kLeastGain = 1.5;      // the queries that it cannot vouch for cost twice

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
    if (double(points.count) * queries < kLeastGain * by_lattice) return false;
    double crowd = typical_crowd(points, scale);
    double cells = points.count / crowd;
    double left_over =
        points.count * min<double>(2 * cells, Tree<float>::kBuildQueries);  // at the crowds' edges
    by_lattice += 2 * kPatch * cells + left_over;
    return queries * by_terms(points, queries, crowd) > kLeastGain * by_lattice;
  }

  LatticePlan(Cloud<float> cloud, const Cells<D>& points, const Cells<D>& queries, Size n_queries)
      : is_needed(points.count()) {
    // If few queries are left over, no tree is built for them. Each cell is credited with a share of that.
    double spared = Tree<float>::kBuildQueries * double(cloud.count) / max<Size>(queries.count(), 1);
    std::vector<Served> candidates;
    for (Size cell = 0; cell < queries.count(); ++cell) {
      auto saving = [&](double cost) { return queries.size(cell) * (cost - kPoint) - 2 * kPatch; };
      if (saving(cloud.count) <= 0) continue;
      auto neighbors = neighbors_of<D>(queries.key(cell), points);
      double near = 0, own = points.size(points.find(queries.key(cell)));
      for (auto& neighbor : neighbors) near += points.size(neighbor.cell);
      double gain = spared + saving(by_terms(cloud, n_queries, max(own, near / power(3, D))));
      if (near > 0 && gain > 0) candidates.push_back({cell, std::move(neighbors), gain});
    }
    std::stable_sort(candidates.begin(), candidates.end(),
                     [](auto& a, auto& b) { return a.saving > b.saving; });
    take_what_fits(candidates, points, cloud.count);
  }

 private:
  // A query's cost without the lattice, if its cell holds this many points.
  static double by_terms(Cloud<float> points, Size queries, double crowd) {
    if (!Tree<float>::can_pay(points, queries)) return points.count;
    return min<double>(kTreeSearch + kTreeCrowd * crowd, points.count);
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
