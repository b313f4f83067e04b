// Points sorted into the cells of a lattice. Only the cells that hold one take memory.
#pragma once

#include <numeric>
#include <optional>

#include "distances.h"

namespace lal {

// The lattice's nodes lie half a bandwidth apart. A cell has this many along each axis.
constexpr Size kCellNodes = 20;

// Where a coordinate lies among the nodes. Two floats multiply exactly as doubles, so no offset costs digits.
struct Position {
  static constexpr double kFurthest = Size{1} << 50;
  Size cell, node;  // the node at or below it, within that cell
  double fraction;  // of the way to the next

  static double in_nodes(float x, float scale) { return 2.0 * x * scale; }

  Position(float x, float scale) {
    constexpr std::uint64_t kShift = kCellNodes << 50;  // so that division rounds down
    double place = in_nodes(x, scale);
    Size below = Size(place) - (place < double(Size(place)));
    cell = Size((below + kShift) / kCellNodes - kShift / kCellNodes);
    node = below - cell * kCellNodes;
    fraction = place - double(below);
  }
};

template <int D>
class Cells {
 public:
  using Key = std::array<Size, D>;
  static constexpr std::int32_t kNone = -1;

  // A point that is not finite, or lies beyond `furthest` nodes, is in no cell.
  Cells(Cloud<float> points, const float* scale, double furthest) : slots_(64, kNone), starts_{0} {
    std::vector<std::int32_t> homes(points.count);
    for (Size i = 0; i < points.count; ++i) {
      auto key = key_of(points[i], scale, furthest);
      homes[i] = key ? find_or_add(*key) : kNone;
      if (key) ++starts_[homes[i] + 1];
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());

    std::vector<Size> ends = starts_;
    numbers_.resize(starts_.back());
    for (auto& column : columns_) column.resize(starts_.back() + kLanes<float>);
    for (Size i = 0; i < points.count; ++i) {
      if (homes[i] == kNone) continue;
      Size place = ends[homes[i]]++;
      numbers_[place] = i;
      for (int j = 0; j < D; ++j) columns_[j][place] = points[i][j];
    }
  }

  Size count() const { return keys_.size(); }
  const Key& key(Size cell) const { return keys_[cell]; }
  Size find(const Key& key) const { return slots_[slot_of(key)]; }

  // A cell's points have the places from start to stop - 1, in the order of their numbers.
  Size start(Size cell) const { return starts_[cell]; }
  Size stop(Size cell) const { return starts_[cell + 1]; }
  Size size(Size cell) const { return cell == kNone ? 0 : stop(cell) - start(cell); }
  const std::int32_t* numbers() const { return numbers_.data(); }
  const float* column(int j) const { return columns_[j].data(); }  // a whole vector can be read at any place

  std::array<float, D> point(Size place) const {
    std::array<float, D> point;
    for (int j = 0; j < D; ++j) point[j] = columns_[j][place];
    return point;
  }

 private:
  static std::optional<Key> key_of(const float* point, const float* scale, double furthest) {
    Key key;
    for (int j = 0; j < D; ++j) {
      if (!(std::abs(Position::in_nodes(point[j], scale[j])) < furthest)) return {};
      key[j] = Position(point[j], scale[j]).cell;
    }
    return key;
  }

  static bool same(const Key& a, const Key& b) {
    Size differences = 0;
    for (int j = 0; j < D; ++j) differences |= a[j] ^ b[j];
    return !differences;
  }

  // The slot that holds this key, or the empty one where it belongs.
  Size slot_of(const Key& key) const {
    std::uint64_t hash = 0;
    for (Size part : key) hash = (hash + part) * 0x9E3779B97F4A7C15;
    Size slot = hash >> (__builtin_clzll(slots_.size()) + 1);
    while (slots_[slot] != kNone && !same(keys_[slots_[slot]], key)) slot = (slot + 1) & (slots_.size() - 1);
    return slot;
  }

  std::int32_t find_or_add(const Key& key) {
    Size slot = slot_of(key);
    if (slots_[slot] != kNone) return slots_[slot];
    slots_[slot] = count();
    keys_.push_back(key), starts_.push_back(0);
    if (8 * count() > Size(slots_.size())) {
      slots_.assign(2 * slots_.size(), kNone);
      for (Size cell = 0; cell < count(); ++cell) slots_[slot_of(keys_[cell])] = cell;
    }
    return count() - 1;
  }

  std::vector<std::int32_t> slots_;  // a hash table of the cells
  std::vector<Key> keys_;
  std::vector<Size> starts_;
  std::vector<std::int32_t> numbers_;
  std::array<std::vector<float>, D> columns_;
};

template <class T>
constexpr T power(T base, int exponent) {
  return exponent ? base * power(base, exponent - 1) : 1;
}

// A cell that touches another, or that cell itself.
template <int D>
struct Neighbor {
  Size cell;
  std::array<int, D> side;  // -1, 0 or 1 along each axis
};

template <int D>
std::vector<Neighbor<D>> neighbors_of(const typename Cells<D>::Key& key, const Cells<D>& cells) {
  std::vector<Neighbor<D>> found;
  for (Size code = 0; code < power(3, D); ++code) {
    auto other = key;
    std::array<int, D> side;
    for (int j = 0; j < D; ++j) side[j] = code / power(3, j) % 3 - 1, other[j] += side[j];
    if (Size cell = cells.find(other); cell != Cells<D>::kNone) found.push_back({cell, side});
  }
  return found;
}

}  // namespace lal
