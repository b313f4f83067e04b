// The leading axes that vmap gives a kernel's arrays. An array that is shared along one has length 1 there.
#pragma once

#include <vector>

#include "vectors.h"

namespace lal {

using Shape = std::vector<Size>;

// Counts a batch's members by an outer index, over the axes that are marked, and an inner one over the rest.
class Batch {
 public:
  Batch(Shape shape, std::vector<bool> is_outer) : shape_(std::move(shape)), is_outer_(std::move(is_outer)) {
    for (size_t axis = 0; axis < shape_.size(); ++axis) (is_outer_[axis] ? outer : inner) *= shape_[axis];
  }

  // Which of its own members an array with these leading axes gives to this member of the batch.
  Size place(const Shape& own, Size outer_index, Size inner_index) const {
    Size result = 0, stride = 1;
    for (Size axis = shape_.size(); axis-- > 0; stride *= own[axis]) {
      Size& index = is_outer_[axis] ? outer_index : inner_index;
      if (own[axis] > 1) result += index % shape_[axis] * stride;
      index /= shape_[axis];
    }
    return result;
  }

  Size outer = 1, inner = 1;

 private:
  Shape shape_;
  std::vector<bool> is_outer_;
};

}  // namespace lal
