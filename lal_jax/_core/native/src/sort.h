// Sorting: a network for many short rows, and a radix sort for the rest. Neither has a bad case.
#pragma once

#include <utility>
#include <vector>

#include "keys.h"
#include "threads.h"

namespace lal {

// A stable sort by the signed integer key_of(item). Returns whichever of the two arrays holds the result.
template <int kDigitBits, class Item, class KeyOf>
Item* sort_by_digits(Item* items, Item* spare, Size n, KeyOf key_of) {
  using Key = decltype(key_of(*items));
  using Unsigned = std::make_unsigned_t<Key>;
  constexpr int kPasses = (8 * sizeof(Key) + kDigitBits - 1) / kDigitBits, kDigits = 1 << kDigitBits;
  auto digit = [&](Item item, int pass) {
    return Unsigned(key_of(item) ^ std::numeric_limits<Key>::min()) >> (pass * kDigitBits) & (kDigits - 1);
  };
  std::vector<std::array<Size, kDigits>> places(kPasses);
  for (Size i = 0; i < n; ++i) {
    Item item = items[i];
#pragma GCC unroll 8
    for (int pass = 0; pass < kPasses; ++pass) ++places[pass][digit(item, pass)];
  }
  for (int pass = 0; pass < kPasses; ++pass) {
    Size *place = places[pass].data(), total = 0;
    if (place[digit(items[0], pass)] == n) continue;
    for (int value = 0; value < kDigits; ++value) total += std::exchange(place[value], total);
    for (Size i = 0; i < n; ++i) {
      Item item = items[i];
      spare[place[digit(item, pass)]++] = item;
    }
    std::swap(items, spare);
  }
  return items;
}

template <class Item, class KeyOf>
Item* stable_sort(Item* items, Scratch<Item>& spare, Size n, KeyOf key_of) {
  if (n > 4096) return sort_by_digits<11>(items, spare.room_for(n), n, key_of);
  if (n > 48) return sort_by_digits<8>(items, spare.room_for(n), n, key_of);
  for (Size i = 1; i < n; ++i)
    for (Size j = i; j > 0 && key_of(items[j]) < key_of(items[j - 1]); --j) std::swap(items[j], items[j - 1]);
  return items;
}

template <class Key>
Key* sort_keys(Key* keys, Scratch<Key>& spare, Size n) {
  return stable_sort(keys, spare, n, [](Key key) { return key; });
}

// Sorts `rows` rows of n keys by Batcher's merge exchange, with one row in each lane of the vectors.
// read(row, i) gives a key, and write(row, sorted) gets a function from i to the row's i-th smallest.
template <class Key, class Read, class Write>
void sort_in_lanes(const Pool& pool, Size rows, Size n, Read read, Write write) {
  std::vector<std::array<std::uint16_t, 2>> network;
  Size top = 1;
  while (2 * top < n) top *= 2;
  for (Size p = top; p > 0; p /= 2)
    for (Size q = top, r = 0, gap = p; gap > 0; gap = q - p, q /= 2, r = p)
      for (Size i = 0; i + gap < n; ++i)
        if ((i & p) == r) network.push_back({std::uint16_t(i), std::uint16_t(i + gap)});

  constexpr Size kRows = kLanes<Key>;
  parallel_for<Scratch<Key>>(pool, divide_up(rows, kRows), 3 * network.size() + 40 * n,
                             [&](auto& scratch, Size block) {
                               Key* keys = scratch.room_for(n * kRows + kRows);
                               keys += -reinterpret_cast<std::uintptr_t>(keys) % kVectorBytes / sizeof(Key);
                               for (Size lane = 0; lane < kRows; ++lane)
                                 for (Size i = 0, row = min(block * kRows + lane, rows - 1); i < n; ++i)
                                   keys[i * kRows + lane] = read(row, i);
                               for (auto [i, j] : network) {
                                 auto a = load(keys + i * kRows), b = load(keys + j * kRows);
                                 store(keys + i * kRows, min(a, b));
                                 store(keys + j * kRows, max(a, b));
                               }
                               for (Size lane = 0; lane < min(kRows, rows - block * kRows); ++lane)
                                 write(block * kRows + lane, [&](Size i) { return keys[i * kRows + lane]; });
                             });
}

template <class Key>
bool suits_lanes(Size rows, Size n) {
  return rows >= kLanes<Key> && n <= 4 * kLanes<Key> * kLanes<Key> * kLanes<Key>;
}

template <class T>
void sort_rows(const Pool& pool, const T* values, Size rows, Size n, T* out) {
  using Key = Bits<T>;
  auto read = [=](Size row, Size i) { return Keys<T>::of(values[row * n + i]); };
  auto write = [=](Size row, auto sorted) {
    for (Size i = 0; i < n; ++i) out[row * n + i] = Keys<T>::value(sorted(i));
  };
  if (suits_lanes<Key>(rows, n)) return sort_in_lanes<Key>(pool, rows, n, read, write);
  parallel_for<std::array<Scratch<Key>, 2>>(pool, rows, 16 * n, [&](auto& scratch, Size row) {
    Key* keys = scratch[0].room_for(n);
    for (Size i = 0; i < n; ++i) keys[i] = read(row, i);
    keys = sort_keys(keys, scratch[1], n);
    write(row, [=](Size i) { return keys[i]; });
  });
}

// The stable order of each row of integers.
template <class Key>
void argsort_rows(const Pool& pool, const Key* keys, Size rows, Size n, Key* out) {
  if (sizeof(Key) == 4 && suits_lanes<std::int64_t>(rows, n)) {  // the index rides in the low half
    auto read = [=](Size row, Size i) { return keys[row * n + i] * (Size{1} << 32) + i; };
    return sort_in_lanes<std::int64_t>(pool, rows, n, read, [=](Size row, auto sorted) {
      for (Size i = 0; i < n; ++i) out[row * n + i] = sorted(i) & 0xFFFFFFFF;
    });
  }
  using Item = std::array<Key, 2>;
  parallel_for<std::array<Scratch<Item>, 2>>(pool, rows, 20 * n, [&](auto& scratch, Size row) {
    Item* items = scratch[0].room_for(n);
    for (Size i = 0; i < n; ++i) items[i] = {keys[row * n + i], Key(i)};
    items = stable_sort(items, scratch[1], n, [](Item item) { return item[0]; });
    for (Size i = 0; i < n; ++i) out[row * n + i] = items[i][1];
  });
}

}  // namespace lal
