// Gaussian sums in linear time, for float32 in up to three dimensions. patch.h has the formula.
//
// Each cell's points are spread over a patch of their own, so no two threads write to one node. A cell of
// queries adds up the patches around it, and gathers from that.
#pragma once

#include "lattice_plan.h"
#include "sort.h"

namespace lal {

template <int D>
class Lattice {
 public:
  // A query whose sum is right to float32's precision. No point outside its neighbours is within ten
  // bandwidths of it.
  struct Query {
    Size number;
    std::array<float, D> point;
    float log_sum;
    const std::vector<Neighbor<D>>& neighbors;
  };

  // None where another way is faster, or a point is not finite.
  static std::optional<Lattice> worth_building(const Pool& pool, Cloud<float> points, const float* scale,
                                               Cloud<float> queries) {
    if (!LatticePlan<D>::is_promising(points, scale, queries.count) || !points.is_finite()) return {};
    Lattice lattice(points, scale, queries);
    if (lattice.plan_.served.empty()) return {};
    lattice.spread(pool);
    return lattice;
  }

  const Cells<D>& points() const { return points_; }

  // Calls settle(state, query) for each query that it can vouch for, which may leave out the point of the
  // number skip[query]. It gives the other queries' numbers, and those for which `settle` gave false.
  template <class State, class Settle>
  std::vector<Size> for_each(const Pool& pool, const std::int32_t* skip, Settle settle) const {
    std::vector<Part> parts;
    for (Size i = 0; i < Size(plan_.served.size()); ++i)
      cut(queries_, plan_.served[i].cell, i, n_queries_, parts);

    std::vector<char> is_settled(n_queries_);
    parallel_for<std::pair<State, Workspace>>(pool, parts.size(), kWorkForAThread, [&](auto& own, Size i) {
      auto& neighbors = plan_.served[parts[i].owner].neighbors;
      Workspace& space = own.second;
      gather(parts[i], neighbors, skip, space);
      // Queries with like sums read the same scores, so this order keeps those in the cache.
      Size count = space.found.size();
      const Found* found = stable_sort(space.found.data(), space.spare, count,
                                       [](Found query) { return Keys<float>::of(query.log_sum); });
      for (Size k = 0; k < count; ++k) {
        Size number = queries_.numbers()[found[k].place];
        Query query{number, queries_.point(found[k].place), found[k].log_sum, neighbors};
        is_settled[number] = settle(own.first, query);
      }
    });

    std::vector<Size> left;
    for (Size number = 0; number < n_queries_; ++number)
      if (!is_settled[number]) left.push_back(number);
    return left;
  }

 private:
  // Some places of one cell. A crowded cell has several parts, for several threads.
  struct Part {
    Size owner, start, stop;
  };

  // The number of some points, and a bound on their kernel sum at any place.
  struct Crowd {
    double count = 0, peak = 0;
  };

  struct Found {
    float log_sum;
    std::int32_t place;
  };

  struct Workspace {
    Patch<D> patch;
    std::vector<Found> found;
    Scratch<Found> spare;
  };

  // A point that is too far out for a cell is then far from every query that has one.
  Lattice(Cloud<float> points, const float* scale, Cloud<float> queries)
      : cloud_(points),
        scale_(scale),
        n_queries_(queries.count),
        points_(points, scale, Position::kFurthest),
        queries_(queries, scale, Position::kFurthest / 2),
        plan_(points, points_, queries_, queries.count) {}

  static void cut(const Cells<D>& cells, Size cell, Size owner, Size total, std::vector<Part>& parts) {
    Size longest = max<Size>(total / 32, 1024);
    for (Size start = cells.start(cell); start < cells.stop(cell); start += longest)
      parts.push_back({owner, start, min(start + longest, cells.stop(cell))});
  }

  void spread(const Pool& pool) {
    std::vector<Part> parts;
    first_patches_.push_back(0);
    for (Size cell = 0; cell < points_.count(); ++cell) {
      if (plan_.is_needed[cell]) cut(points_, cell, cell, cloud_.count, parts);
      first_patches_.push_back(parts.size());
    }
    patches_.resize(parts.size()), crowds_.resize(parts.size());
    parallel_for<Nothing>(pool, parts.size(), kWorkForAThread, [&](Nothing, Size i) {
      patches_[i].clear();
      for (Size place = parts[i].start; place < parts[i].stop; ++place)
        patches_[i].spread({points_.point(place), scale_});
      double count = parts[i].stop - parts[i].start;
      crowds_[i] = {count, min(count, patches_[i].peak())};
    });
  }

  void gather(Part part, const std::vector<Neighbor<D>>& neighbors, const std::int32_t* skip,
              Workspace& space) const {
    Crowd crowd = assemble(space.patch, neighbors);
    space.found.clear();
    for (Size place = part.start; place < part.stop; ++place) {
      Size skipped = skip ? skip[queries_.numbers()[place]] : -1;
      if (auto sum = sum_at(queries_.point(place), space.patch, crowd, skipped))
        space.found.push_back({float(std::log(*sum)), std::int32_t(place)});
    }
  }

  Crowd assemble(Patch<D>& patch, const std::vector<Neighbor<D>>& neighbors) const {
    Crowd crowd;
    patch.clear();
    for (auto& [cell, side] : neighbors)
      for (Size i = first_patches_[cell]; i < first_patches_[cell + 1]; ++i) {
        patch.add(patches_[i], side);
        crowd.count += crowds_[i].count, crowd.peak += crowds_[i].peak;
      }
    return crowd;
  }

  // The sum, if all that the lattice may have lost of it is below its last digit as a float.
  std::optional<double> sum_at(const std::array<float, D>& query, const Patch<D>& patch, Crowd crowd,
                               Size skip) const {
    constexpr double kAtFive = 1.39e-11, kAtTen = 1.93e-22;  // exp(-25) and exp(-50)
    typename Patch<D>::Footprint footprint(query, scale_);
    double whole = patch.gather(footprint), sum = whole;
    if (skip >= 0 && skip < cloud_.count) {
      if (!std::equal(query.begin(), query.end(), cloud_[skip])) return {};
      sum -= footprint.own_term();
    }
    double beyond_the_weights = 1.62 * D * kAtFive * crowd.peak;
    double beyond_the_neighbors = kAtTen * cloud_.count;
    double rounding = (crowd.count + 1000) * std::numeric_limits<double>::epsilon() * whole;
    double lost = beyond_the_weights + beyond_the_neighbors + rounding;
    if (lost <= std::numeric_limits<float>::epsilon() * sum) return sum;
    return {};
  }

  Cloud<float> cloud_;
  const float* scale_;
  Size n_queries_;
  Cells<D> points_, queries_;
  LatticePlan<D> plan_;
  std::vector<Size> first_patches_;  // of each cell of the points
  std::vector<Patch<D>> patches_;
  std::vector<Crowd> crowds_;  // of each patch
};

}  // namespace lal
