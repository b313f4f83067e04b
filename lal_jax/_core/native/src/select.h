// Order statistics in linear time. A sample guides the search, but sets only its speed.
#pragma once

#include <cmath>

#include "sort.h"

namespace lal {

template <class T>
class Selector {
  using Key = Bits<T>;
  using K = Keys<T>;
  static constexpr Size kStep = kLanes<T>;
  static constexpr T kNan = std::numeric_limits<T>::quiet_NaN();

 public:
  static constexpr Size kFewRanks = 4;

  // The value at `index` of the sorted row, or NaN if the row holds one.
  T one(const T* row, Size n, Size index) {
    auto [low, high] = bracket(row, n, index);
    Key* kept = kept_.room_for(n);
    Sieved found = sieve(row, n, low, high, kept);
    if (index < found.below || index >= found.below + found.kept)
      found = sieve(row, n, low = K::kFirst, high = K::kLast, kept);
    if (found.has_nan) return kNan;
    return K::value(low == high ? low : quickselect(kept, found.kept, index - found.below));
  }

  // The same for many indices. Values that fill much of the row are only counted.
  void many(const T* row, Size n, const Size* indices, Size count, T* out) {
    Size size = min<Size>(n, 128);
    Key* sample = sample_.room_for(size);
    draw_sample(row, n, size, sample);
    sample = sort_keys(sample, sorted_sample_, size);
    open_.resize(count);
    for (Size j = 0; j < count; ++j) open_[j] = j;
    for (Key *run = sample, *end; run < sample + size; run = end) {
      end = std::upper_bound(run, sample + size, *run);
      if (end - run < 4) continue;
      Tie tie = find_tie(row, n, *run);
      if (tie.has_nan) return void(std::fill_n(out, count, kNan));
      auto settle = [&](Size j) {
        return indices[j] >= tie.start && indices[j] < tie.stop && (out[j] = K::value(*run), true);
      };
      open_.erase(std::remove_if(open_.begin(), open_.end(), settle), open_.end());
    }
    if (Size(open_.size()) > 2 * kFewRanks) return by_bins(row, n, sample, size, indices, out);
    for (Size j : open_) out[j] = one(row, n, indices[j]);
  }

 private:
  struct Tie {
    Size start, stop;
    bool has_nan;
  };

  static Tie find_tie(const T* row, Size n, Key key) {
    Vector<Key> less{}, more{}, size{};
    for (Size i = 0; i < n; i += kStep) {
      auto bits = bit_cast<Vector<Key>>(load(row + i, n - i, K::value(key)));
      less -= K::flip(bits)<key, more -= K::flip(bits)> key, size = max(size, bits & K::kLast);
    }
    return {sum(less), n - sum(more), any(K::is_nan(size))};
  }

  // Counts the values in bins, then sorts only the bins that hold an open index.
  void by_bins(const T* row, Size n, const Key* sample, Size size, const Size* indices, T* out) {
    Size width = std::clamp<Size>(n / 4, 16, 1 << 13);
    std::uint16_t* bins = bins_.room_for(n);
    if (!assign_bins(row, n, sample, size, width, bins)) {
      for (Size j : open_) out[j] = kNan;
      return;
    }
    ends_.assign(width, 0);
    Size* ends = ends_.data();
#pragma GCC unroll 8
    for (Size i = 0; i < n; ++i) ++ends[bins[i]];
    for (Size bin = 1; bin < width; ++bin) ends[bin] += ends[bin - 1];

    wanted_.assign(width, 0);
    holders_.resize(open_.back() + 1);
    for (Size j : open_) wanted_[holders_[j] = bin_holding(indices[j], width)] = 1;
    Key* kept = kept_.room_for(n);
    const std::uint8_t* wanted = wanted_.data();
    Size total = 0;
#pragma GCC unroll 8
    for (Size i = 0; i < n; ++i) kept[total] = bit_cast<Key>(row[i]), total += wanted[bins[i]];
    for (Size i = 0; i < total; ++i) kept[i] = K::flip(kept[i]);
    kept = sort_keys(kept, spare_, total);

    for (Size bin = 0, start = 0, skipped = 0; bin < width; ++bin) {  // ends become the numbers left out
      skipped += wanted[bin] ? 0 : ends[bin] - start;
      start = std::exchange(ends[bin], skipped);
    }
    for (Size j : open_) out[j] = K::value(kept[indices[j] - ends[holders_[j]]]);
  }

  struct Sieved {
    Size below, kept;
    bool has_nan;
  };

  // Counts the keys below `low`, and keeps those from `low` to `high`. Source is T or Key.
  template <class Source>
  static Sieved sieve(const Source* row, Size n, Key low, Key high, Key* kept) {
    Vector<Key> below{}, size{};
    Size i = 0, count = 0;
    for (; i + kStep <= n; i += kStep) {
      __builtin_prefetch(reinterpret_cast<const char*>(row + i) + 2048);
      auto bits = bit_cast<Vector<Key>>(load(row + i));
      auto keys = Keys<Source>::flip(bits);
      size = max(size, bits & K::kLast);
      below -= keys < low;
      count += compress(kept + count, keys, ~((keys < low) | (keys > high)));
    }
    Sieved found{sum(below), count, any(K::is_nan(size))};
    for (; i < n; ++i) {
      Key bits = bit_cast<Key>(row[i]), key = Keys<Source>::flip(bits);
      kept[found.kept] = key;
      found = {found.below + (key < low), found.kept + (key >= low && key <= high),
               found.has_nan || K::is_nan(bits)};
    }
    return found;
  }

  // Overwrites the keys. If its pivots are unlucky for long, it sorts what is left.
  Key quickselect(Key* keys, Size n, Size index) {
    for (Size budget = 8 * n; n > 8 && budget > 0; budget -= n) {
      Key a = keys[n / 7], b = keys[n / 2], c = keys[n - 1 - n / 5],
          pivot = max(min(a, b), min(max(a, b), c));
      Vector<Key> less{}, more{};
      for (Size i = 0; i < n; i += kStep) {
        auto some = load(keys + i, n - i, pivot);
        less -= some<pivot, more -= some> pivot;
      }
      if (index < sum(less)) {
        n = sieve(keys, n, K::kFirst, pivot - 1, keys).kept;
      } else if (index >= n - sum(more)) {
        index -= n - sum(more);
        n = sieve(keys, n, pivot + 1, K::kLast, keys).kept;
      } else {
        return pivot;
      }
    }
    return sort_keys(keys, spare_, n)[index];
  }

  // One key from each of `count` stretches, at places that no period of the data can match.
  static void draw_sample(const T* row, Size n, Size count, Key* sample) {
    std::uint32_t state = 1;
    for (Size i = 0, stretch = n / count; i < count; ++i) {
      state = state * 1664525 + 1013904223;
      sample[i] = K::of(row[i * stretch + (state * std::uint64_t(stretch) >> 32)]);
    }
  }

  // Two keys that very likely enclose the one at `index`.
  std::array<Key, 2> bracket(const T* row, Size n, Size index) {
    if (n < 1024) return {K::kFirst, K::kLast};
    Size count = 2 * std::sqrt(double(n));
    double share = double(index) / n, margin = 2 + 3 * std::sqrt(count * share * (1 - share));
    Size first = std::floor(share * count - margin), last = std::ceil(share * count + margin);
    Key* sample = kept_.room_for(n);
    draw_sample(row, n, count, sample);
    std::copy_n(sample, count, sample + count + kStep);
    return {first < 0 ? K::kFirst : quickselect(sample, count, first),
            last >= count ? K::kLast : quickselect(sample + count + kStep, count, last)};
  }

  // Bins that never fall as the values rise. False if the row holds NaN. The bits of a positive float grow
  // like its logarithm. Measured from just below the least values, that suits skewed and even losses alike.
  static bool assign_bins(const T* row, Size n, const Key* sample, Size count, Size width,
                          std::uint16_t* bins) {
    const Key* first = std::upper_bound(sample, sample + count - 1, K::of(-kInfinity<T>));
    const Key* last = std::lower_bound(first + 1, sample + count, K::kInfinityBits) - 1;
    const Key* next = std::upper_bound(first, last, *first);
    next += (last - next) / 16;
    T least = K::value(*first), origin = 2 * least - K::value(*next);
    if (!std::isfinite(origin)) origin = 0;
    Key low = std::clamp<Key>(bit_cast<Key>(least - origin), 0, K::kInfinityBits);
    Key high = std::clamp<Key>(bit_cast<Key>(K::value(*last) - origin), low, K::kInfinityBits);
    int shift = 0;
    while ((high - low) >> shift >= width) ++shift;

    typedef std::uint16_t Narrow __attribute__((vector_size(2 * kStep)));
    Vector<Key> size{};
    for (Size i = 0; i < n; i += kStep) {
      auto values = load(row + i, n - i, T{0});
      size = max(size, bit_cast<Vector<Key>>(values) & K::kLast);
      auto bits = min(max(bit_cast<Vector<Key>>(values - origin), splat(low)), splat(high));
      Narrow narrow = __builtin_convertvector((bits - low) >> shift, Narrow);
      std::memcpy(bins + i, &narrow, sizeof narrow);
    }
    return !any(K::is_nan(size));
  }

  Size bin_holding(Size index, Size width) const {
    Size bin = 0;
    for (; width > 1; width -= width / 2) bin += ends_[bin + width / 2 - 1] <= index ? width / 2 : 0;
    return bin;
  }

  Scratch<Key> kept_, spare_, sample_, sorted_sample_;
  Scratch<std::uint16_t> bins_;
  std::vector<Size> ends_, holders_, open_;
  std::vector<std::uint8_t> wanted_;
};

// out[row, j] is the value at indices[row, j] of the sorted row. Indices are clipped to the row.
template <class T, class Index>
void select_rows(const Pool& pool, const T* values, Size rows, Size n, const Index* indices, Size count,
                 T* out) {
  auto index = [=](Size row, Size j) { return std::clamp<Size>(indices[row * count + j], 0, n - 1); };
  bool few = count <= Selector<T>::kFewRanks;
  if (suits_lanes<Bits<T>>(rows, few ? 8 * n : 2 * n)) {
    auto read = [=](Size row, Size i) { return Keys<T>::of(values[row * n + i]); };
    return sort_in_lanes<Bits<T>>(pool, rows, n, read, [=](Size row, auto sorted) {
      bool has_nan = sorted(n - 1) > Keys<T>::kInfinityBits;
      for (Size j = 0; j < count; ++j)
        out[row * count + j] = Keys<T>::value(sorted(has_nan ? n - 1 : index(row, j)));
    });
  }
  using State = std::pair<Selector<T>, Scratch<Size>>;
  parallel_for<State>(pool, rows, (few ? count : 6) * (n + 2000), [&](State& state, Size row) {
    Size* wanted = state.second.room_for(count);
    for (Size j = 0; j < count; ++j) wanted[j] = index(row, j);
    if (!few) return state.first.many(values + row * n, n, wanted, count, out + row * count);
    for (Size j = 0; j < count; ++j) out[row * count + j] = state.first.one(values + row * n, n, wanted[j]);
  });
}

}  // namespace lal
