// The two spatial ops of DenseNet, each written as one matrix product for each of some points.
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
  static constexpr bool kSharesKernel = false;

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
  static constexpr bool kSharesKernel = true;

  PoolTransform(Grid input, Grid output) : input_(input), output_(output) {}

  Grid grid(Role role) const {
    return role == kSignal ? input_ : role == kOutput ? output_ : Grid{1, 1};
  }
  Index n_points() const { return output_.n_cells(); }

  void to_points(Role role, float* cells, Index length, float* points, Index step) const {
    for_each_pair(role, [&](Index point, Index cell, bool is_first) {
      for (Index k = 0; k < length; k += kLanes) {
        float* sum = points + point * step + k;
        store(sum, load(cells + cell * length + k) + (is_first ? Vec{} : load(sum)));
      }
    });
  }

  void from_points(Role role, const float* points, Index step, float* cells, Index length) const {
    clear(cells, grid(role).n_cells() * length);
    for_each_pair(role, [&](Index point, Index cell, bool) {
      for (Index k = 0; k < length; k += kLanes) {
        add_to(cells + cell * length + k, load(points + point * step + k));
      }
    });
  }

 private:
  // Calls `visit(point, cell, is_first)` for each point, with each cell of its window.
  template <class Visit>
  void for_each_pair(Role role, Visit visit) const {
    const Grid cells = grid(role), points = role == kKernel ? cells : output_;
    for (Index r = 0; r < points.rows; ++r) {
      for (Index c = 0; c < points.columns; ++c) {
        for (Index i = 0; i <= cells.rows - points.rows; ++i) {
          for (Index j = 0; j <= cells.columns - points.columns; ++j) {
            visit(r * points.columns + c, (r + i) * cells.columns + c + j, i + j == 0);
          }
        }
      }
    }
  }

  Grid input_, output_;
};

}  // namespace jaxeeg
