// A size-keeping correlation of three taps along one axis, by Toom-Cook's method.
//
// The N cells and the three taps are the coefficients of two polynomials. Their product follows
// from its values at N + 2 points, and its middle N coefficients are the outputs. So N + 2
// multiplications take the place of 3 N. The relative error in float32 is about 5e-6 for 6x6 cells.
//
// The points are 0, infinity, +-1, +-2 and +-1/2, in that order. The values at a pair of points
// are the sum and the difference of the polynomial's even and odd parts. The tables below give
// those parts, so half of their entries are zeros, which the compiler drops.
#pragma once

#include <utility>

#include "vectors.h"

namespace jaxeeg {

// Which of a convolution's three arrays is transformed.
enum Role { kSignal, kKernel, kOutput };

namespace toom_cook {

constexpr int kMaxSide = 6, kMaxPoints = kMaxSide + 2;

struct Table {
  int n_points, n_cells;
  double at[kMaxPoints][kMaxPoints];  // By point and then by cell.
};

constexpr bool is_paired(int point, int n_points) { return point >= 2 && (point | 1) < n_points; }

// Evaluates a polynomial of `n_cells` coefficients.
constexpr Table evaluation(int n_points, int n_cells) {
  constexpr double kBases[] = {1, 2, 0.5};
  Table table = {n_points, n_cells, {}};
  table.at[0][0] = table.at[1][n_cells - 1] = 1;
  for (int point = 2; point < n_points; ++point) {
    double power = 1;
    for (int i = 0; i < n_cells; ++i, power *= kBases[point / 2 - 1]) {
      if (!is_paired(point, n_points) || i % 2 == point % 2) table.at[point][i] = power;
    }
  }
  return table;
}

// Gauss-Jordan elimination.
constexpr Table inverse(Table table) {
  const int n = table.n_points;
  Table result = {n, n, {}};
  for (int i = 0; i < n; ++i) result.at[i][i] = 1;
  const auto add_row = [&](int to, int from, double factor) {
    for (int j = 0; j < n; ++j) {
      table.at[to][j] += factor * table.at[from][j];
      result.at[to][j] += factor * result.at[from][j];
    }
  };
  for (int i = 0; i < n; ++i) {
    for (int row = i + 1; table.at[i][i] == 0; ++row) add_row(i, row, 1);
    add_row(i, i, 1 / table.at[i][i] - 1);
    for (int row = 0; row < n; ++row) {
      if (row != i) add_row(row, i, -table.at[row][i]);
    }
  }
  return result;
}

constexpr Table table_for(Role role, int side) {
  const int n_points = side + 2;
  if (role == kSignal) return evaluation(n_points, side);
  const Table taps = evaluation(n_points, 3), whole = inverse(evaluation(n_points, n_points));
  Table table = {n_points, role == kKernel ? 3 : side, {}};
  for (int point = 0; point < n_points; ++point) {
    for (int i = 0; i < table.n_cells; ++i) {
      // A correlation reverses its taps. A pair's sum and difference are twice its parts.
      const double entry = role == kKernel
                               ? taps.at[point][2 - i]
                               : whole.at[i + 1][point] / (is_paired(point, n_points) ? 2 : 1);
      table.at[point][i] = entry * entry < 1e-18 ? 0 : entry;
    }
  }
  return table;
}

// Replaces each pair of values by their sum and their difference.
template <int NPoints>
JAXEEG_INLINE void butterflies(Vec* values) {
  JAXEEG_UNROLL
  for (int point = 2; point + 1 < NPoints; point += 2) {
    const Vec first = values[point], second = values[point + 1];
    values[point] = first + second;
    values[point + 1] = first - second;
  }
}

// Maps cells to points, or with the transposed matrix, points to cells. Each cell and each point
// is an array of `length` floats, and the steps are those from one such array to the next.
template <Role TheRole, int Side, bool ToPoints>
void transform(const float* from, Index from_step, float* to, Index to_step, Index length) {
  static constexpr Table kTable = table_for(TheRole, Side);
  constexpr int kIn = ToPoints ? kTable.n_cells : kTable.n_points;
  constexpr int kOut = ToPoints ? kTable.n_points : kTable.n_cells;
  for (Index k = 0; k < length; k += kLanes) {
    Vec in[kIn], out[kOut];
    JAXEEG_UNROLL
    for (int i = 0; i < kIn; ++i) in[i] = load(from + i * from_step + k);
    if constexpr (!ToPoints) butterflies<kIn>(in);
    JAXEEG_UNROLL
    for (int o = 0; o < kOut; ++o) {
      out[o] = -Vec{};  // Adding to a negative zero changes nothing, so the compiler drops it.
      JAXEEG_UNROLL
      for (int i = 0; i < kIn; ++i) {
        const float entry = ToPoints ? kTable.at[o][i] : kTable.at[i][o];
        if (entry != 0) out[o] += entry * in[i];
      }
    }
    if constexpr (ToPoints) butterflies<kOut>(out);
    JAXEEG_UNROLL
    for (int o = 0; o < kOut; ++o) store(to + o * to_step + k, out[o]);
  }
}

using Transform = void (*)(const float*, Index, float*, Index, Index);

template <bool ToPoints, int... Lower>
Transform choose(Role role, Index side, std::integer_sequence<int, Lower...>) {
  static constexpr Transform kAll[3][kMaxSide] = {{transform<kSignal, Lower + 1, ToPoints>...},
                                                  {transform<kKernel, Lower + 1, ToPoints>...},
                                                  {transform<kOutput, Lower + 1, ToPoints>...}};
  return kAll[role][side - 1];
}

// The `transform` for an axis of `side` cells, from 1 to kMaxSide.
template <bool ToPoints>
Transform transform_for(Role role, Index side) {
  return choose<ToPoints>(role, side, std::make_integer_sequence<int, kMaxSide>{});
}

}  // namespace toom_cook
}  // namespace jaxeeg
