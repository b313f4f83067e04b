// The exponential of a vector.
#pragma once

#include <cmath>

#include "vectors.h"

namespace lal {

// 2^power for power <= 0, as 2^whole 2^fraction. What would be subnormal is 0.
template <class T>
[[gnu::always_inline]] inline Vector<T> exp2(Vector<T> power) {
  constexpr int kBias = std::numeric_limits<T>::max_exponent - 1,
                kMantissa = std::numeric_limits<T>::digits - 1;
  static constexpr auto series = [] {
    if constexpr (sizeof(T) == 4) {  // interpolated at Chebyshev's nodes, to within 5e-9
      return std::array<T, 7>{
          1, 0.693147188, 0.240226508, 0.0555035711, 0.00961808256, 0.00133908634, 0.000154531629};
    } else {
      std::array<T, 14> taylor{1};
      for (int i = 1; i < 14; ++i) taylor[i] = taylor[i - 1] * M_LN2 / i;
      return taylor;
    }
  }();
  // Adding this rounds to a whole number, and leaves it in the low bits with the exponent's bias.
  constexpr T kRounder = 1.5 * (Size{1} << kMantissa) + kBias;
  power = max(power, splat<T>(-kBias));
  Vector<T> rounded = power + kRounder, fraction = power - (rounded - kRounder), value = splat(series.back());
#pragma GCC unroll 16
  for (int i = series.size() - 2; i >= 0; --i) value = value * fraction + series[i];
  return value * bit_cast<Vector<T>>(bit_cast<Vector<std::make_unsigned_t<Bits<T>>>>(rounded) << kMantissa);
}

}  // namespace lal
