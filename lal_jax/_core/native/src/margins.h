// One ridge penalty's residuals and margins, for a block of rows. least_squares/_ridge_margins.py has the
// formulas, and is the reference.
#pragma once

#include <cmath>

#include "tiles.h"

namespace lal {

constexpr Size kBlock = 64;          // rows
constexpr Size kPitch = kBlock + 8;  // between a block's columns, so that they do not share cache lines' sets

// An eigenvector of X'X under one penalty. The others follow from the first three.
struct Direction {
  double kept;    // the share of the fit along it that the penalty leaves
  double share;   // the leverage of one row's share of the penalty
  double fitted;  // the fit's coordinate
  double pull = share * fitted;
  double squared_pull = kept > 0 ? pull * pull / kept : 0;
  double without_one = 1 / (1 - share);  // how much X'X's inverse grows with one share less,
  double pull_without_one = pull * without_one, kept_without_one = kept * without_one;
  double kept_without_seven = kept / (1 - 7 * share);  // and with seven
};

struct Penalty {
  const Direction* directions;
  Size count;
  double floor;   // the largest leverage of the penalty's rows alone
  double margin;  // a leverage is below a bound only if it still is when multiplied by this
};

// `basis` has a row of kPitch numbers for each direction.
struct Rows {
  const double *basis, *y;
  Size count;
  float *residuals, *margins;
};

// g' (D - x'x)^-1 g, from h = x D^-1 x', and the pull's products with D^-1 x' and with itself.
inline Doubles form(Doubles residual, Doubles h, Doubles cross, Doubles own) {
  Doubles gap = residual - cross;
  return own + gap * gap * h / (1 - h) - cross * (residual + gap);
}

// Eq. (3).
inline void modified_margins(Penalty penalty, Rows rows) {
  double own = 0;
  for (Size k = 0; k < penalty.count; ++k)
    own += penalty.directions[k].squared_pull * penalty.directions[k].without_one;
  double bound = 7 * penalty.floor * penalty.margin < 1 ? 1 / (7 * penalty.margin) : -kInfinity<double>;
  for (Size i = 0; i < rows.count; i += 2 * kWide) {
    Doubles fit[2] = {}, cross[2] = {}, h[2] = {}, leverage[2] = {};
    for (Size k = 0; k < penalty.count; ++k) {
      const Direction& along = penalty.directions[k];
#pragma GCC unroll 2
      for (Size v = 0; v < 2; ++v) {
        Doubles u = load(rows.basis + k * kPitch + i + v * kWide), square = u * u;
        fit[v] += u * along.fitted, cross[v] += u * along.pull_without_one;
        h[v] += square * along.kept_without_one, leverage[v] += square * along.kept_without_seven;
      }
    }
#pragma GCC unroll 2
    for (Size v = 0; v < 2; ++v) {
      Size row = i + v * kWide;
      Doubles residual = load(rows.y + row) - fit[v], margin = 6 * form(residual, h[v], cross[v], splat(own));
      store_narrowed(rows.residuals + row, residual, rows.count - row);
      store_narrowed(rows.margins + row, leverage[v] < bound ? margin : splat(kInfinity<double>),
                     rows.count - row);
    }
  }
}

// Eq. (15). Each stage passes over all rows, so that their long divisions overlap.
inline void tight_margins(Penalty penalty, Rows rows) {
  constexpr int kMostSteps = 30;
  constexpr double kAboveZero = 1e-100, kSettled = 2e-5;
  const Size vectors = divide_up(rows.count, kWide);
  auto coordinate = [&](Size k, Size v) { return load(rows.basis + k * kPitch + v * kWide); };

  Doubles residuals[kBlock / kWide];
  Doubles above[kBlock / kWide];  // how far the leverage lies above the floor, or a little more
  for (Size v = 0; v < vectors; ++v) {
    Doubles fit{}, plain = splat(kAboveZero);
    for (Size k = 0; k < penalty.count; ++k) {
      Doubles u = coordinate(k, v);
      fit += u * penalty.directions[k].fitted, plain += u * u * penalty.directions[k].kept;
    }
    residuals[v] = load(rows.y + v * kWide) - fit, above[v] = plain;
    store_narrowed(rows.residuals + v * kWide, residuals[v], rows.count - v * kWide);
  }
  for (int step = 0, moved = true; moved && step < kMostSteps; ++step) {
    Doubles excess{};  // a step leaves an error of at most about its square over t
    for (Size v = 0; v < vectors; ++v) {
      Doubles t = above[v], ratio{}, slope{};
      for (Size k = 0; k < penalty.count; ++k) {
        Doubles u = coordinate(k, v), inverse = 1 / (t + (penalty.floor - penalty.directions[k].share));
        Doubles term = u * u * penalty.directions[k].kept * inverse;
        ratio += term, slope += term * inverse;
      }
      above[v] = t * t * slope / (max(1 - ratio, Doubles{}) + t * slope) + kAboveZero;
      excess = max((t - above[v]) * (t - above[v]) - kSettled * above[v], excess);
    }
    moved = any(excess > 0);
  }

  Doubles c[kBlock / kWide], gap[kBlock / kWide], half_over_c[kBlock / kWide];
  for (Size v = 0; v < vectors; ++v) {
    Doubles leverage = penalty.floor + above[v];
    c[v] = 3 + 2 * leverage / (1 - leverage), half_over_c[v] = 0.5 / c[v];
    gap[v] = square_root(max(9 + 8 * c[v], Doubles{}));
  }
  for (Size v = 0; v < vectors; ++v) {
    Doubles roots[2] = {(gap[v] - 3) * half_over_c[v], -(gap[v] + 3) * half_over_c[v]};
    Doubles h[2] = {}, cross[2] = {}, own[2] = {};
    for (Size k = 0; k < penalty.count; ++k) {
      const Direction& along = penalty.directions[k];
      Doubles u = coordinate(k, v), square = u * u * along.kept, pull = u * along.pull;
      Doubles first = roots[0] - along.share, second = roots[1] - along.share;
      Doubles both = 1 / (first * second), inverses[2] = {both * second, both * first};
#pragma GCC unroll 2
      for (Size r = 0; r < 2; ++r)
        h[r] += square * inverses[r], cross[r] += pull * inverses[r],
            own[r] += along.squared_pull * inverses[r];
    }
    auto fraction = [&](Size r) {
      return (2 * c[v] + 3 + c[v] * roots[r]) * form(residuals[v], h[r], cross[r], own[r]);
    };
    auto is_finite = (penalty.floor + above[v]) * penalty.margin < std::sqrt(2.0) - 1;
    Doubles margin = (fraction(0) - fraction(1)) / gap[v];
    store_narrowed(rows.margins + v * kWide, is_finite ? margin : splat(kInfinity<double>),
                   rows.count - v * kWide);
  }
}

}  // namespace lal
