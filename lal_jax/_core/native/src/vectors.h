// Portable vectors. The build sets the instruction set, and only two functions have a form for AVX2.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace lal {

using Size = std::int64_t;

#ifdef __AVX2__
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
constexpr Size kLanes = kVectorBytes / sizeof(T);

// The signed integer as wide as T. A comparison of vectors gives these, with -1 for true.
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;

template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();
template <class T>
constexpr T kLargest = std::numeric_limits<T>::max();

template <class To, class From>
To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class T>
Vector<T> splat(T value) {
  return value - Vector<T>{};
}

template <class T>
Vector<T> lane_numbers() {
  Vector<T> numbers{};
  for (int lane = 0; lane < kLanes<T>; ++lane) numbers[lane] = lane;
  return numbers;
}

template <class T>
Vector<T> load(const T* source) {
  Vector<T> values;
  std::memcpy(&values, source, sizeof values);
  return values;
}

// Reads no more than `count` values, and fills the other lanes.
template <class T>
Vector<T> load(const T* source, Size count, T fill) {
  if (__builtin_expect(count >= kLanes<T>, 1)) return load(source);
  Vector<T> values = splat(fill);
  for (Size lane = 0; lane < count; ++lane) values[lane] = source[lane];
  return values;
}

template <class T>
void store(T* target, Vector<T> values) {
  std::memcpy(target, &values, sizeof values);
}

template <class V>
V min(V a, V b) {
  return a < b ? a : b;
}

template <class V>
V max(V a, V b) {
  return a > b ? a : b;
}

template <class V, class Combine>
auto reduce(V values, Combine combine) {
  auto result = values[0];
  for (unsigned lane = 1; lane < sizeof values / sizeof result; ++lane)
    result = combine(result, values[lane]);
  return result;
}

template <class V>
auto sum(V values) {
  return reduce(values, [](auto a, auto b) { return a + b; });
}

template <class V>
bool any(V flags) {
  return reduce(flags, [](auto a, auto b) { return a | b; }) != 0;
}

// A bit for each lane that is true.
template <class V>
unsigned lanes_of(V flags) {
#ifdef __AVX2__
  return sizeof flags[0] == 4 ? _mm256_movemask_ps(bit_cast<__m256>(flags))
                              : _mm256_movemask_pd(bit_cast<__m256d>(flags));
#else
  unsigned bits = 0;
  for (unsigned lane = 0; lane < sizeof flags / sizeof flags[0]; ++lane) bits |= flags[lane] & 1 << lane;
  return bits;
#endif
}

template <class V>
auto least_of(V values) {
  return reduce(values, [](auto a, auto b) { return min(a, b); });
}

// Writes the chosen lanes side by side, and counts them. It may overwrite a whole vector's room.
template <class T, class Flags>
Size compress(T* target, Vector<T> values, Flags chosen) {
#ifdef __AVX2__
  static constexpr auto orders = [] {
    std::array<std::array<std::int32_t, 8>, 256> table{};
    for (int mask = 0; mask < 256; ++mask)
      for (int word = 0, count = 0; word < 8; ++word)
        if (mask >> word & 1) table[mask][count++] = word;
    return table;
  }();
  unsigned mask = _mm256_movemask_ps(bit_cast<__m256>(chosen));
  auto order = bit_cast<__m256i>(orders[mask]);
  store(target, bit_cast<Vector<T>>(_mm256_permutevar8x32_epi32(bit_cast<__m256i>(values), order)));
  return __builtin_popcount(mask) / (sizeof(T) / 4);
#else
  Size count = 0;
  for (int lane = 0; lane < kLanes<T>; ++lane) target[count] = values[lane], count -= chosen[lane];
  return count;
#endif
}

// Uninitialised memory that grows on demand, with room for one vector past its end.
template <class T>
class Scratch {
 public:
  T* room_for(Size count) {
    if (count > size_) data_.reset(new T[count + kVectorBytes]), size_ = count;
    return data_.get();
  }

 private:
  std::unique_ptr<T[]> data_;
  Size size_ = -1;
};

// How many of these values pass the test, which they do up to some point. It bisects without branches.
template <class T, class Test>
Size count_leading(const T* values, Size n, Test passes) {
  Size first = 0;
  for (; n > 1; n -= n / 2) first += passes(values[first + n / 2 - 1]) * (n / 2);
  return first + (n && passes(values[first]));
}

// The same, but quicker if the count is at or a little above a guess.
template <class T, class Test>
Size count_leading(const T* values, Size n, Test passes, Size guess) {
  constexpr Size kNear = 16;
  for (Size tries = 0; tries < 4 && guess > 0 && guess + kNear <= n && passes(values[guess - 1]); ++tries) {
    std::int32_t more = 0;
    for (Size i = 0; i < kNear; ++i) more += passes(values[guess + i]);
    guess += more;
    if (more < kNear) return guess;
  }
  return count_leading(values, n, passes);
}

inline Size divide_up(Size count, Size size) { return (count + size - 1) / size; }

}  // namespace lal
