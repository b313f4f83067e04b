// Gaussian sums through the nodes of a lattice. docs/methods.md has the proof.
//
// In bandwidths, and with nodes g half a bandwidth apart,
//
//     exp(-|x - y|^2 / 2) = (2 pi)^(-d/2) sum over g of exp(-|x - g|^2) exp(-|y - g|^2)
//
// to within 5.4e-9 of itself for each dimension. So each point is spread over its nearest nodes, and each
// query gathered from its own.
#pragma once

#include "cells.h"
#include "exponential.h"

namespace lal {

// A coordinate's weights exp(-(x - g)^2) on the nodes within five bandwidths.
struct Weights {
  static constexpr Size kNodes = kCellNodes, kBelow = kNodes / 2 - 1, kWide = kLanes<double>,
                        kVectors = kNodes / kWide;
  Size first;  // the first of those nodes, in the patch of its cell
  Vector<double> vectors[kVectors];

  // At the k-th node from the one below, the weight is exp(-k^2 / 4) exp(k f / 2 - f^2 / 4), for a fraction
  // f.
  [[gnu::always_inline]] void set(Position position) {
    double f = position.fraction;
    Vector<double> k = lane_numbers<double>() - double(kBelow);
    Vector<double> varying = exp2<double>((k * (f / 2) - f * f / 4) * M_LOG2E);
    Vector<double> step = 1 / exp2<double>(splat(-f * (kWide / 2 * M_LOG2E)));
    first = position.node;
#pragma GCC unroll 10
    for (Size i = 0; i < kVectors; ++i, varying *= step) vectors[i] = varying * load(&kFixed[i * kWide]);
  }

  double operator[](Size node) const { return vectors[node / kWide][node % kWide]; }

  double sum_of_squares() const {
    Vector<double> total{};
    for (auto vector : vectors) total += vector * vector;
    return sum(total);
  }

 private:
  static inline const auto kFixed = [] {
    std::array<double, kNodes> fixed;
    for (Size i = 0; i < kNodes; ++i) fixed[i] = std::exp(-double((i - kBelow) * (i - kBelow)) / 4);
    return fixed;
  }();
};

// The nodes that the points of one cell can reach.
template <int D>
class Patch {
  static constexpr Size kSide = kCellNodes + Weights::kNodes;
  static constexpr double kScale = power(M_2_SQRTPI / 2 / M_SQRT2, D);  // (2 pi)^(-d/2)

 public:
  static constexpr Size kNodes = power(kSide, D);

  struct Footprint {
    Weights axes[D];

    Footprint(const std::array<float, D>& point, const float* scale) {
      for (int j = 0; j < D; ++j) axes[j].set(Position(point[j], scale[j]));
    }

    // What a point gathers from its own spreading.
    double own_term() const {
      double term = kScale;
      for (auto& axis : axes) term *= axis.sum_of_squares();
      return term;
    }
  };

  void clear() { nodes_.assign(kNodes, 0); }

  void spread(const Footprint& point) {
    Row weights;
    std::copy_n(point.axes[D - 1].vectors, Weights::kVectors, weights);
    for_each_row<0>(point, nodes_.data(), 1, [&](double* row, double factor) {
#pragma GCC unroll 10
      for (Size i = 0; i < Weights::kVectors; ++i, row += Weights::kWide)
        store(row, load(row) + factor * weights[i]);
    });
  }

  double gather(const Footprint& query) const {
    Row totals = {};
    for_each_row<0>(query, nodes_.data(), 1, [&](const double* row, double factor) {
#pragma GCC unroll 10
      for (Size i = 0; i < Weights::kVectors; ++i, row += Weights::kWide) totals[i] += factor * load(row);
    });
    Vector<double> total{};
    for (Size i = 0; i < Weights::kVectors; ++i) total += totals[i] * query.axes[D - 1].vectors[i];
    return kScale * sum(total);
  }

  // Adds the nodes that it shares with the patch of a cell on this side.
  void add(const Patch& other, const std::array<int, D>& side) {
    add<0>(nodes_.data(), other.nodes_.data(), side);
  }

  // The kernel sum of the points that were spread is nowhere above this.
  double peak() const {
    Vector<double> most{};
    for (Size i = 0; i < kNodes; i += Weights::kWide) most = max(most, load(&nodes_[i]));
    return 1.01 * power(M_SQRT2, D) * -least_of(-most);
  }

 private:
  using Row = Vector<double>[Weights::kVectors];

  // Calls visit(row, factor) for each row along the last axis, with the product of the other axes' weights.
  template <int kAxis, class Node, class Visit>
  [[gnu::always_inline]] static void for_each_row(const Footprint& point, Node* nodes, double factor,
                                                  Visit visit) {
    constexpr Size kStride = power(kSide, D - 1 - kAxis);
    const Weights& weights = point.axes[kAxis];
    nodes += weights.first * kStride;
    if constexpr (kAxis == D - 1) {
      visit(nodes, factor);
    } else {
      for (Size i = 0; i < Weights::kNodes; ++i)
        for_each_row<kAxis + 1>(point, nodes + i * kStride, factor * weights[i], visit);
    }
  }

  template <int kAxis>
  static void add(double* __restrict own, const double* __restrict other, const std::array<int, D>& side) {
    constexpr Size kStride = power(kSide, D - 1 - kAxis);
    Size shift = side[kAxis] * kCellNodes;
    for (Size i = max<Size>(shift, 0); i < kSide + min<Size>(shift, 0); ++i) {
      if constexpr (kAxis == D - 1) {
        own[i] += other[i - shift];
      } else {
        add<kAxis + 1>(own + i * kStride, other + (i - shift) * kStride, side);
      }
    }
  }

  std::vector<double> nodes_;
};

}  // namespace lal
