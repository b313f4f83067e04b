// Small matrix products in float64, one tile of registers at a time.
#pragma once

#include <vector>

#include "vectors.h"

namespace lal {

using Table = std::vector<double>;
using Doubles = Vector<double>;
constexpr Size kWide = kLanes<double>;

inline Size round_up(Size count, Size size) { return divide_up(count, size) * size; }

typedef float Floats __attribute__((vector_size(kVectorBytes / 2)));  // as many as Doubles has

inline Doubles load_widened(const float* source) {
  Floats values;
  std::memcpy(&values, source, sizeof values);
  return __builtin_convertvector(values, Doubles);
}

// Writes no more than `count` values.
inline void store_narrowed(float* target, Doubles values, Size count) {
  Floats narrow = __builtin_convertvector(values, Floats);
  if (__builtin_expect(count >= kWide, 1)) return void(std::memcpy(target, &narrow, sizeof narrow));
  for (Size lane = 0; lane < count; ++lane) target[lane] = narrow[lane];
}

inline void copy_narrowed(const double* source, Size count, float* target) {
  for (Size i = 0; i < count; i += kWide) store_narrowed(target + i, load(source + i), count - i);
}

inline void add_to(double* target, Doubles values) { store(target, load(target) + values); }

inline Doubles square_root(Doubles values) {
  for (int lane = 0; lane < kWide; ++lane) values[lane] = __builtin_sqrt(values[lane]);
  return values;
}

// A matrix whose entry (i, j) is data[i * down + j * across].
struct Strided {
  const double* data;
  Size down, across;
};

// The first `kRows` rows of a b, and its first `kVectors` vectors of columns. b's rows are `pitch` apart.
template <Size kRows, Size kVectors>
[[gnu::always_inline]] inline std::array<Doubles, kRows * kVectors> product(Strided a, const double* b,
                                                                            Size pitch, Size count) {
  std::array<Doubles, kRows * kVectors> totals{};
  for (Size k = 0; k < count; ++k, a.data += a.across, b += pitch) {
#pragma GCC unroll 8
    for (Size t = 0; t < kRows * kVectors; ++t)
      totals[t] += a.data[t / kVectors * a.down] * load(b + t % kVectors * kWide);
  }
  return totals;
}

// The next two take whole vectors.
inline double dot(const double* a, const double* b, Size count) {
  Doubles total{};
  for (Size i = 0; i < count; i += kWide) total += load(a + i) * load(b + i);
  return sum(total);
}

inline void add_multiple(double* target, double factor, const double* source, Size count) {
  for (Size i = 0; i < count; i += kWide) add_to(target + i, factor * load(source + i));
}

}  // namespace lal
