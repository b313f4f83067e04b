// JAX's default random words, Threefry-2x32 (Salmon et al., 2011), and sums over the resamples that they
// draw.
#pragma once

#include <cmath>

#include "threads.h"

namespace lal {

using Word = std::uint32_t;
constexpr Size kVectorsAtOnce = 4,
               kRun = kVectorsAtOnce * kLanes<Word>;  // enough to hide the cipher's latency

// Words first to first + kRun - 1 of a seed's stream.
inline void draw_run(const Word* seed, Word stream, Size first, Word* out) {
  constexpr int kRotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
  const Word keys[] = {seed[0], seed[1], seed[0] ^ seed[1] ^ 0x1BD11BDA};
  Vector<Word> x[kVectorsAtOnce], y[kVectorsAtOnce];
#pragma GCC unroll 4
  for (Size v = 0; v < kVectorsAtOnce; ++v)
    x[v] = splat(keys[0] + stream), y[v] = lane_numbers<Word>() + Word(keys[1] + first + v * kLanes<Word>);
#pragma GCC unroll 20
  for (int round = 0; round < 20; ++round) {
    const Word bits = kRotations[round % 8], group = round / 4 + 1;
#pragma GCC unroll 4
    for (Size v = 0; v < kVectorsAtOnce; ++v) {
      x[v] += y[v];
      y[v] = x[v] ^ (y[v] << bits | y[v] >> (32 - bits));
      if (round % 4 == 3) x[v] += keys[group % 3], y[v] += keys[(group + 1) % 3] + group;
    }
  }
#pragma GCC unroll 4
  for (Size v = 0; v < kVectorsAtOnce; ++v) store(out + v * kLanes<Word>, x[v] ^ y[v]);
}

// Kahan's sum, whose rounding does not grow with the number of terms.
struct Total {
  double value = 0, lost = 0;

  void operator+=(double term) {
    double next = value + (term += lost);
    lost = std::isfinite(next) ? term - (next - value) : 0, value = next;
  }
};

struct Run {
  Word words[kRun];
};

inline void random_words(const Pool& pool, const Word* seeds, Size rows, Word stream, Size count, Word* out) {
  constexpr Size kPart = 1 << 14;
  Size parts = divide_up(count, kPart);
  parallel_for<Run>(pool, rows * parts, 4 * min(count + kRun, kPart), [&](Run& run, Size task) {
    Size row = task / parts, start = task % parts * kPart;
    for (Size first = start; first < min(count, start + kPart); first += kRun) {
      bool whole = first + kRun <= count;
      draw_run(seeds + 2 * row, stream, first, whole ? out + row * count + first : run.words);
      if (!whole) std::copy_n(run.words, count - first, out + row * count + first);
    }
  });
}

// For each seed, the sum of n values drawn with replacement, as resampling/_draws.py draws them.
template <class T>
void resampled_sums(const Pool& pool, const Word* seeds, Size rows, const T* values, Size n, T* out) {
  // Beyond 2^16 values a second word extends each random fraction. It seldom matters, so it is drawn only
  // then.
  const bool extended = n > 1 << 16;
  auto is_near_a_step = [=](const Word* words) {
    Vector<Word> most{};
    for (Size i = 0; extended && i < kRun; i += kLanes<Word>) most = max(most, load(words + i) * Word(n));
    return extended && any(most > Word(-n));
  };
  parallel_for<std::array<Run, 2>>(pool, rows, 6 * n, [&](auto& runs, Size row) {
    Total total;
    for (Size first = 0; first < n; first += kRun) {
      draw_run(seeds + 2 * row, 0, first, runs[0].words);
      const Word *words = runs[0].words, *extension = runs[1].words;
      auto drawn = [&](Size i) { return values[words[i] * std::uint64_t(n) >> 32]; };
      if (first + kRun <= n && !is_near_a_step(words)) {
        T run[4] = {};
#pragma GCC unroll 32
        for (Size i = 0; i < kRun; ++i) run[i % 4] += drawn(i);
        total += (run[0] + run[1]) + (run[2] + run[3]);
        continue;
      }
      if (extended) draw_run(seeds + 2 * row, 1, first, runs[1].words);
      for (Size i = 0; i < min(kRun, n - first); ++i)
        total +=
            values[(words[i] * std::uint64_t(n) + extended * (extension[i] * std::uint64_t(n) >> 32)) >> 32];
    }
    out[row] = total.value;
  });
}

// For each seed, the sum of the values i for which bit i % 32 of word i / 32 is set.
template <class T>
void subset_sums(const Pool& pool, const Word* seeds, Size rows, const T* values, Size n, T* out) {
  const auto lane_bits = splat<Bits<T>>(1) << lane_numbers<Bits<T>>();
  parallel_for<Run>(pool, rows, n / 2 + 200, [&](Run& run, Size row) {
    Total total;
    for (Size word = 0; 32 * word < n; ++word) {
      if (word % kRun == 0) draw_run(seeds + 2 * row, 0, word, run.words);
      Vector<T> part{};
#pragma GCC unroll 16
      for (Size bit = 0; bit < 32; bit += kLanes<T>) {
        Size i = min(32 * word + bit, n);
        auto chosen = (lane_bits & Bits<T>(run.words[word % kRun] >> bit & 0xFF)) != 0;
        part += chosen ? load(values + i, n - i, T{0}) : Vector<T>{};
      }
      total += sum(part);
    }
    out[row] = total.value;
  });
}

}  // namespace lal
