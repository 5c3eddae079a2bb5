// A convolution for few channels, and its gradient.
//
// The input is time-major, with shape (time, batch, cells, in). The kernel has shape (places, taps,
// in, out), where a place is a position in the kernel's rows and columns, and a tap one in time. A
// list of reads says which input cell each output cell reads at each place. So spatial strides,
// padding and empty cells cost nothing here. A size-keeping 3x3 kernel may take the grid as a
// Toom-Cook tile instead. The tile's points then stand in for the cells and for the places.
//
// The work goes a few frames at a time, where a frame is one example's cells at one time step. Each
// cell's samples are copied in order, so that all taps of a frame lie side by side. The examples
// follow one another there, and the few rows of output that would span two of them are not used.
// The output goes to an `Ending` from endings.h while it is in the cache.
#pragma once

#include <optional>

#include "call.h"
#include "grid_transforms.h"
#include "multiply.h"

namespace jaxeeg {

// A time-major array's frames lie far apart, so each is prefetched this many steps ahead.
constexpr Index kAhead = 2;

// The sizes of a convolution's output.
struct OutputSizes {
  Index n_times, n_cells, n_channels;
};

// One frame of the output or of its gradient, as padded rows of channels.
struct Frame {
  Index example, time;
  float* values;
  Index cell_step;
};

template <class Ending>
class Convolution {
 public:
  explicit Convolution(Call& call)
      : call_(call),
        kernel_(call.input("kernel", {kAny, kAny, kAny, kAny})),
        n_taps_(kernel_.shape[1]),
        n_in_(kernel_.shape[2]),
        depth_(n_taps_ * n_in_),
        stride_(call.size("the stride", 1)),
        n_zeros_before_(call.size("the padding", 0)),
        out_{call.size("the output's frames", 1), call.size("the output's cells", 1),
             kernel_.shape[3]},
        width_(padded(out_.n_channels)),
        ending_(call, out_),
        x_(call.input("x", {kAny, call.batch, kAny, n_in_})),
        tile_(read_tile()),
        n_places_(tile_ ? tile_->n_points() : kernel_.shape[0]),
        by_output_(tile_ ? n_places_ : out_.n_cells),
        by_place_(n_places_),
        by_input_(tile_ ? n_places_ : x_.shape[2]),
        period_(out_.n_times - 1 + divide_up(n_taps_, stride_)),
        most_rows_(out_.n_cells * width_ > kLargeFrame ? kRows / 2 : kRows),
        signal_step_(spaced(n_samples(most_rows_) * padded(n_in_))),
        output_step_(spaced(most_rows_ * width_)),
        weights_(n_places_ * depth_ * width_),
        task_examples_(
            std::max(divide_up(kLeastTaskRows, period_), divide_up(call.n_real, kMostTasks))),
        n_tasks_(divide_up(call.n_real, task_examples_)) {
    for (Index point = 0; tile_ && point < n_places_; ++point) add_read(point, point, point);
    while (!tile_ && call.has_sizes()) {
      const Index output = call.size("a read's output cell", 0, out_.n_cells - 1);
      const Index input = call.size("a read's input cell", 0, x_.shape[2] - 1);
      add_read(output, input, call.size("a read's place", 0, n_places_ - 1));
    }
    const Scratch taps(n_cell_floats());
    for (Index row = 0; row < kernel_.shape[0] * depth_; ++row) {
      float* to = (tile_ ? taps : weights_).data() + row * width_;
      for_each_vector(out_.n_channels, [&](Index k, auto lanes) {
        store(to + k, lanes.load(kernel_.data + row * out_.n_channels + k));
      });
    }
    if (tile_) tile_->to_points(kKernel, taps.data(), place_step(), weights_.data(), place_step());
  }

  void forward() {
    ending_.begin_forward();
    call_.require_all_used();
    const TaskSums sums(n_tasks_, 2, out_.n_channels);
    run_tasks(call_.pool, n_tasks_, n_buffer_floats(), [&](Index task, float* scratch) {
      const Buffers buffers = buffers_in(scratch);
      for_each_rows(task, [&](Index first, Index n) {
        read_signal(first, n, buffers);
        convolve(n, buffers);
        for_each_frame(first, n, buffers, [&](Frame frame) {
          if (frame.time < out_.n_times) ending_.forward(frame, sums.of(task));
        });
      });
    });
    ending_.end_forward(sums);
  }

  void backward() {
    float* d_kernel = call_.output("kernel's gradient", kernel_.shape);
    float* d_bias = ending_.begin_backward();
    float* dx = call_.has_outputs() ? call_.output("x's gradient", x_.shape) : nullptr;
    call_.require_all_used();
    if (dx) clear(dx, x_.shape[0] * call_.batch * x_.shape[2] * n_in_);
    const Scratch transposed = dx ? transposed_weights() : Scratch(0);
    const TaskSums kernel_sums(n_tasks_, kernel_.shape[0] * depth_, out_.n_channels);
    const TaskSums bias_sums(n_tasks_, 1, out_.n_channels);
    const Index n_weights = n_places_ * place_step();
    run_tasks(call_.pool, n_tasks_, n_buffer_floats() + n_weights, [&](Index task, float* scratch) {
      const Buffers buffers = buffers_in(scratch);
      float* d_weights = scratch + n_buffer_floats();
      clear(d_weights, n_weights);
      for_each_rows(task, [&](Index first, Index n) {
        read_signal(first, n, buffers);
        if (Ending::kNeedsOutput) convolve(n, buffers);
        read_output_gradient(first, n, buffers, bias_sums.of(task));
        for (Index place = 0; place < n_places_; ++place) {
          multiply({depth_, n, width_, 1, stride_ * n_in_, width_, true}, by_place_[place],
                   buffers.signal, buffers.outputs, d_weights + place * place_step());
        }
        if (dx) add_input_gradient(first, n, buffers, transposed.data(), dx);
      });
      if (tile_) tile_->from_points(kKernel, d_weights, place_step(), buffers.cells, place_step());
      std::copy_n(tile_ ? buffers.cells : d_weights, kernel_.shape[0] * place_step(),
                  kernel_sums.of(task));
    });
    kernel_sums.write(d_kernel);
    if (d_bias) bias_sums.write(d_bias);
  }

 private:
  static constexpr Index kRows = 24;          // Of the output, that are computed at once.
  static constexpr Index kLargeFrame = 2048;  // Above so many floats, half as many are.
  static constexpr Index kLeastTaskRows = 48, kMostTasks = 16;

  // A task's memory. `cells` holds what goes into a tile's transform, or comes out of it.
  struct Buffers {
    float *signal, *outputs, *cells, *spare;
  };

  Index n_samples(Index n_rows) const { return (n_rows - 1) * stride_ + n_taps_; }
  Index place_step() const { return depth_ * width_; }

  Index n_cell_floats() const {
    const Index length = std::max({signal_step_, output_step_, spaced(place_step())});
    return tile_ ? (std::max<Index>(out_.n_cells, 9) + n_places_) * length : 0;
  }
  Index n_buffer_floats() const {
    return by_input_.size() * signal_step_ + by_output_.size() * output_step_ + n_cell_floats() +
           spaced(out_.n_cells * kLanes);
  }
  Buffers buffers_in(float* signal) const {
    float* outputs = signal + by_input_.size() * signal_step_;
    float* cells = outputs + by_output_.size() * output_step_;
    return {signal, outputs, cells, cells + n_cell_floats()};
  }

  std::optional<TileTransform> read_tile() {
    const Grid grid = {call_.size("the tile's rows", 0, toom_cook::kMaxSide),
                       call_.size("the tile's columns", 0, toom_cook::kMaxSide)};
    if (!grid.n_cells()) return std::nullopt;
    require(
        kernel_.shape[0] == 9 && x_.shape[2] == grid.n_cells() && out_.n_cells == grid.n_cells(),
        "a tile must be the whole grid, under a 3x3 kernel");
    return TileTransform(grid, grid);
  }

  void add_read(Index output, Index input, Index place) {
    by_output_[output].push_back({input * signal_step_, place * place_step()});
    by_place_[place].push_back({input * signal_step_, output * output_step_});
    by_input_[input].push_back(
        {output * output_step_, place * n_taps_ * out_.n_channels * padded(n_in_)});
  }

  // Calls `visit(first row, rows)` until a task's examples are done. No two tasks share an example.
  template <class Visit>
  void for_each_rows(Index task, Visit visit) const {
    const Index last = std::min((task + 1) * task_examples_, call_.n_real) - 1;
    const Index stop = last * period_ + out_.n_times;
    for (Index first = task * task_examples_ * period_; first < stop; first += most_rows_) {
      visit(first, std::min(most_rows_, stop - first));
    }
  }

  // Calls `visit(frame)` for each row. One that spans two examples has a time past the output's.
  template <class Visit>
  void for_each_frame(Index first, Index n, const Buffers& buffers, Visit visit) const {
    for (Index i = 0; i < n; ++i) {
      visit(Frame{(first + i) / period_, (first + i) % period_,
                  (tile_ ? buffers.cells : buffers.outputs) + i * width_,
                  tile_ ? n * width_ : output_step_});
    }
  }

  // Calls `visit(index, offset in x)` for each sample that `n` rows read. In the padding, the
  // offset is negative. It prefetches from `array`, which has the shape of x.
  template <class Visit>
  void for_each_sample(Index first, Index n, const float* array, Visit visit) const {
    const Index size = x_.shape[2] * n_in_;
    for (Index i = 0; i < n_samples(n); ++i) {
      const Index example = (first * stride_ + i) / (period_ * stride_);
      const Index time = (first * stride_ + i) % (period_ * stride_) - n_zeros_before_;
      if (0 <= time + kAhead && time + kAhead < x_.shape[0]) {
        prefetch(array + ((time + kAhead) * call_.batch + example) * size, size);
      }
      visit(i, time < x_.shape[0] ? (time * call_.batch + example) * size : -1);
    }
  }

  // Fills the signal, as (cells or points, samples, in).
  void read_signal(Index first, Index n, const Buffers& buffers) const {
    const Index n_cells = x_.shape[2], n_in = n_in_;
    const Index step = tile_ ? padded(n_samples(n) * n_in) : signal_step_;
    for_each_sample(first, n, x_.data, [&](Index i, Index source) {
      float* to = (tile_ ? buffers.cells : buffers.signal) + i * n_in;
      if (source < 0) {
        for (Index cell = 0; cell < n_cells; ++cell) clear(to + cell * step, n_in);
        return;
      }
      const float* from = x_.data + source;
      Index k = 0;
      for (; k + kLanes <= n_in; k += kLanes) {
        for (Index cell = 0; cell < n_cells; ++cell) {
          store(to + cell * step + k, load(from + cell * n_in + k));
        }
      }
      for (; k < n_in; ++k) {
        for (Index cell = 0; cell < n_cells; ++cell) to[cell * step + k] = from[cell * n_in + k];
      }
    });
    if (tile_) tile_->to_points(kSignal, buffers.cells, step, buffers.signal, signal_step_);
  }

  void convolve(Index n, const Buffers& buffers) const {
    for (std::size_t cell = 0; cell < by_output_.size(); ++cell) {
      multiply({n, depth_, width_, stride_ * n_in_, 1, width_, false}, by_output_[cell],
               buffers.signal, weights_.data(), buffers.outputs + cell * output_step_);
    }
    if (tile_)
      tile_->from_points(kOutput, buffers.outputs, output_step_, buffers.cells, n * width_);
  }

  // Fills the outputs with their gradient.
  void read_output_gradient(Index first, Index n, const Buffers& buffers, float* d_bias) const {
    for_each_frame(first, n, buffers, [&](Frame frame) {
      if (frame.time < out_.n_times) return ending_.backward(frame, d_bias, buffers.spare);
      for (Index cell = 0; cell < out_.n_cells; ++cell) {
        clear(frame.values + cell * frame.cell_step, width_);
      }
    });
    if (tile_) tile_->to_points(kOutput, buffers.cells, n * width_, buffers.outputs, output_step_);
  }

  // Adds to `dx` what these rows give it. The signal makes way for its gradient, with padded rows.
  void add_input_gradient(Index first, Index n, const Buffers& buffers, const float* transposed,
                          float* dx) const {
    const Index n_cells = x_.shape[2], n_in = n_in_, width = padded(n_in);
    const Index length = n_samples(n) * width, step = tile_ ? length : signal_step_;
    for (std::size_t cell = 0; cell < by_input_.size(); ++cell) {
      float* gradient = buffers.signal + cell * signal_step_;
      clear(gradient, length);
      for (Index tap = 0; tap < n_taps_; ++tap) {
        multiply({n, out_.n_channels, width, width_, 1, stride_ * width, true}, by_input_[cell],
                 buffers.outputs, transposed + tap * out_.n_channels * width,
                 gradient + tap * width);
      }
    }
    if (tile_) tile_->from_points(kSignal, buffers.signal, signal_step_, buffers.cells, length);
    for_each_sample(first, n, dx, [&](Index i, Index target) {
      if (target < 0) return;
      const float* from = (tile_ ? buffers.cells : buffers.signal) + i * width;
      for_each_vector(n_in, [&](Index k, auto lanes) {
        float* to = dx + target + k;
        for (Index cell = 0; cell < n_cells; ++cell, to += n_in) {
          lanes.store(to, lanes.load(to) + load(from + cell * step + k));
        }
      });
    });
  }

  // The weights with shape (places, taps, out, padded in).
  Scratch transposed_weights() const {
    Scratch transposed(n_places_ * n_taps_ * out_.n_channels * padded(n_in_));
    float* to = transposed.data();
    for (Index tap = 0; tap < n_places_ * n_taps_; ++tap) {
      for (Index o = 0; o < out_.n_channels; ++o) {
        for (Index k = 0; k < padded(n_in_); ++k) {
          *to++ = k < n_in_ ? weights_.data()[(tap * n_in_ + k) * width_ + o] : 0;
        }
      }
    }
    return transposed;
  }

  // The call's arguments are read in the order of these members.
  Call& call_;
  const Array kernel_;
  const Index n_taps_, n_in_, depth_;
  const Index stride_, n_zeros_before_;
  const OutputSizes out_;
  const Index width_;  // The output's channels, padded.
  Ending ending_;
  const Array x_;
  const std::optional<TileTransform> tile_;
  const Index n_places_;
  // The reads as the terms of the output, of the kernel's gradient and of the input's gradient.
  std::vector<std::vector<Term>> by_output_, by_place_, by_input_;
  const Index period_;  // The rows from one example's first frame to the next one's.
  const Index most_rows_, signal_step_, output_step_;
  const Scratch weights_;  // With shape (places, taps, in, padded out).
  const Index task_examples_, n_tasks_;
};

}  // namespace jaxeeg
