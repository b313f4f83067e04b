// Integers in the order of the floats. XLA's threads flush subnormal floats to zero, even to compare them.
#pragma once

#include "vectors.h"

namespace lal {

// Each function takes one Key or a vector of them.
template <class T>
struct Keys {
  using Key = Bits<T>;
  static constexpr bool kFloats = std::is_floating_point_v<T>;
  static constexpr Key kFirst = std::numeric_limits<Key>::min(), kLast = kLargest<Key>;
  static constexpr Key kInfinityBits = sizeof(T) == 4 ? Key{0xFF} << 23 : static_cast<Key>(0x7FFLL << 52);

  // Turns bits into a key, and back. NaN lands beyond the infinity of its sign.
  template <class K>
  static K flip(K bits) {
    if constexpr (kFloats) return bits ^ ((bits >> (8 * sizeof(T) - 1)) & kLast);
    return bits;
  }

  template <class K>
  static auto is_nan(K bits) {
    return (bits & kLast) > kInfinityBits;
  }

  // With NaN last.
  template <class K>
  static K from_bits(K bits) {
    if constexpr (kFloats) return is_nan(bits) ? bits & kLast : flip(bits);
    return bits;
  }

  static Key of(T value) { return from_bits(bit_cast<Key>(value)); }
  static T value(Key key) { return bit_cast<T>(flip(key)); }
};

}  // namespace lal
