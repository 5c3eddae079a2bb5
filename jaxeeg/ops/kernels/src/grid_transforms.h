// Two spatial ops, each written as one matrix product for each of some points.
//
// A transform maps the input's cells and the kernel's taps to the points, and the products at the
// points to the output's cells. Every cell, tap and point stands for an array of `length` floats.
// Cells and taps lie side by side, and points lie `step` floats apart. `from_points` is the
// transpose of `to_points`, so the same two functions serve the gradient.
#pragma once

#include "toom_cook.h"

namespace jaxeeg {

struct Grid {
  Index rows, columns;

  Index n_cells() const { return rows * columns; }
};

// A sliding window of frames and cells. In space its stride is 1.
struct Pool {
  Index n_times;
  Grid window;
  Index stride;

  Index size() const { return n_times * window.n_cells(); }
  Grid output(Grid input) const {
    return {input.rows - window.rows + 1, input.columns - window.columns + 1};
  }
};

// A size-keeping 3x3 convolution, with the whole grid as one Toom-Cook tile. A grid of 5x6 cells
// takes 56 products, where the direct sum takes 208.
class TileTransform {
 public:
  static constexpr bool kIsPool = false;

  TileTransform(Grid input, Grid) : input_(input) {}

  Grid grid(Role role) const { return role == kKernel ? Grid{3, 3} : input_; }
  Index n_points() const { return (input_.rows + 2) * (input_.columns + 2); }

  // `cells` must have room after its end for `n_points` more arrays.
  void to_points(Role role, float* cells, Index length, float* points, Index step) const {
    const Index row = grid(role).columns * length;
    float* by_rows = cells + grid(role).rows * row;
    toom_cook::transform_for<true>(role, input_.rows)(cells, row, by_rows, row, row);
    const auto along_columns = toom_cook::transform_for<true>(role, input_.columns);
    for (Index r = 0; r < input_.rows + 2; ++r) {
      along_columns(by_rows + r * row, length, points + r * (input_.columns + 2) * step, step,
                    length);
    }
  }

  void from_points(Role role, const float* points, Index step, float* cells, Index length) const {
    const Index row = grid(role).columns * length;
    float* by_rows = cells + grid(role).rows * row;
    const auto along_columns = toom_cook::transform_for<false>(role, input_.columns);
    for (Index r = 0; r < input_.rows + 2; ++r) {
      along_columns(points + r * (input_.columns + 2) * step, step, by_rows + r * row, length,
                    length);
    }
    toom_cook::transform_for<false>(role, input_.rows)(by_rows, row, cells, row, row);
  }

 private:
  Grid input_;
};

// A 1x1 convolution and a sum over a sliding window of cells. The points are the output's cells,
// and all of them share the kernel's one tap.
class PoolTransform {
 public:
  static constexpr bool kIsPool = true;

  PoolTransform(Grid input, Grid output) : input_(input), output_(output) {}

  Grid grid(Role role) const {
    return role == kSignal ? input_ : role == kOutput ? output_ : Grid{1, 1};
  }
  Index n_points() const { return output_.n_cells(); }

  void to_points(Role role, float* cells, Index length, float* points, Index step) const {
    sum_windows(grid(role), cells, length, points_of(role), points, step, length);
  }

  void from_points(Role role, const float* points, Index step, float* cells, Index length) const {
    sum_windows(points_of(role), points, step, grid(role), cells, length, length);
  }

 private:
  Grid points_of(Role role) const { return role == kKernel ? Grid{1, 1} : output_; }

  // The cells along an axis of `n_from` that go into cell `i` of `n_to`, as the first and the last.
  // Towards more cells, those are the windows that cover cell `i`.
  static std::pair<Index, Index> window(Index i, Index n_from, Index n_to) {
    const Index other_end = i + n_from - n_to;
    return {std::max<Index>(std::min(i, other_end), 0),
            std::min(std::max(i, other_end), n_from - 1)};
  }

  static void sum_windows(Grid from_grid, const float* from, Index from_step, Grid to_grid,
                          float* to, Index to_step, Index length) {
    for (Index r = 0; r < to_grid.rows; ++r) {
      const auto [top, bottom] = window(r, from_grid.rows, to_grid.rows);
      for (Index c = 0; c < to_grid.columns; ++c, to += to_step) {
        const auto [left, right] = window(c, from_grid.columns, to_grid.columns);
        const Index down = from_grid.columns * from_step;
        const float* first = from + top * down + left * from_step;
        if (bottom - top == 1 && right - left == 1) {
          for (Index k = 0; k < length; k += kLanes) {
            store(to + k, (load(first + k) + load(first + from_step + k)) +
                              (load(first + down + k) + load(first + down + from_step + k)));
          }
          continue;
        }
        for (Index k = 0; k < length; k += kLanes) store(to + k, load(first + k));
        for (Index i = 0; i <= bottom - top; ++i) {
          for (Index j = i ? 0 : 1; j <= right - left; ++j) {
            const float* other = first + i * down + j * from_step;
            for (Index k = 0; k < length; k += kLanes) add_to(to + k, load(other + k));
          }
        }
      }
    }
  }

  Grid input_, output_;
};

}  // namespace jaxeeg
