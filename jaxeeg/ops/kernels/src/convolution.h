// A direct convolution for few channels, and its gradient.
//
// The input is time-major, with shape (time, batch, cells, in). The kernel has shape (places, taps,
// in, out), where a place is a position in the kernel's rows and columns, and a tap one in time. A
// list of reads says which input cell each output cell reads at each place. So spatial strides,
// padding and empty cells cost nothing here.
//
// The output goes a tile of frames at a time to an `Ending` from endings.h, while it is in the
// cache. A frame is one example's cells at one time step.
#pragma once

#include "call.h"
#include "multiply.h"

namespace jaxeeg {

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
        n_places_(kernel_.shape[0]),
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
        tile_(out_.n_cells * width_ > kLargeFrame ? kTile / 2 : kTile),
        patch_step_(spaced(tile_ * padded(depth_))),
        output_step_(spaced(tile_ * width_)),
        by_output_(out_.n_cells),
        by_place_(n_places_),
        by_input_(x_.shape[2]),
        weights_(n_places_ * depth_ * width_),
        task_examples_(std::max(divide_up(kLeastTaskFrames, out_.n_times),
                                divide_up(call.n_real, kMostTasks))),
        n_tasks_(divide_up(call.n_real, task_examples_)) {
    while (call.has_sizes()) {
      const Index output = call.size("a read's output cell", 0, out_.n_cells - 1);
      const Index input = call.size("a read's input cell", 0, x_.shape[2] - 1);
      const Index place = call.size("a read's place", 0, n_places_ - 1);
      by_output_[output].push_back({input * patch_step_, place * depth_ * width_});
      by_place_[place].push_back({input * patch_step_, output * output_step_});
      by_input_[input].push_back({output * output_step_, place * out_.n_channels * padded(depth_)});
    }
    for (Index row = 0; row < n_places_ * depth_; ++row) {
      for_each_vector(out_.n_channels, [&](Index k, auto lanes) {
        store(weights_.data() + row * width_ + k,
              lanes.load(kernel_.data + row * out_.n_channels + k));
      });
    }
  }

  void forward() {
    ending_.begin_forward();
    call_.require_all_used();
    const TaskSums sums(n_tasks_, 2, out_.n_channels);
    for_each_tile([&](Index task, Index first, Index n, float* patches, float* outputs) {
      convolve(n, patches, outputs);
      for (Index f = 0; f < n; ++f) ending_.forward(frame(first, f, outputs), sums.of(task));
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
    const TaskSums kernel_sums(n_tasks_, n_places_ * depth_, out_.n_channels);
    const TaskSums bias_sums(n_tasks_, 1, out_.n_channels);
    for_each_tile([&](Index task, Index first, Index n, float* patches, float* outputs) {
      if (Ending::kNeedsOutput) convolve(n, patches, outputs);
      float* spare = outputs + out_.n_cells * output_step_;
      for (Index f = 0; f < n; ++f) {
        ending_.backward(frame(first, f, outputs), bias_sums.of(task), spare);
      }
      for (Index place = 0; place < n_places_; ++place) {
        multiply({depth_, n, width_, 1, padded(depth_), true}, by_place_[place], patches, outputs,
                 kernel_sums.of(task) + place * depth_ * width_);
      }
      if (!dx) return;
      for (Index cell = 0; cell < x_.shape[2]; ++cell) {
        multiply({n, out_.n_channels, padded(depth_), width_, 1, false}, by_input_[cell], outputs,
                 transposed.data(), patches + cell * patch_step_);
      }
      add_patches(first, n, patches, dx);
    });
    kernel_sums.write(d_kernel);
    if (d_bias) bias_sums.write(d_bias);
  }

 private:
  static constexpr Index kTile = 24;          // In frames.
  static constexpr Index kLargeFrame = 2048;  // Above so many floats, a tile has half the frames.
  static constexpr Index kLeastTaskFrames = 48, kMostTasks = 16;

  Frame frame(Index first, Index f, float* outputs) const {
    return {(first + f) / out_.n_times, (first + f) % out_.n_times, outputs + f * width_,
            output_step_};
  }

  // Calls `visit(task, first frame, frames, patches, room for outputs)` for each tile. The patches
  // have shape (cells, frames, taps x in). A task has whole examples, so none writes to another's.
  template <class Visit>
  void for_each_tile(Visit visit) const {
    const Index n_patch_floats = x_.shape[2] * patch_step_;
    const Index n_scratch = n_patch_floats + out_.n_cells * (output_step_ + kLanes);
    run_tasks(call_.pool, n_tasks_, n_scratch, [&](Index task, float* patches) {
      const Index stop = std::min((task + 1) * task_examples_, call_.n_real) * out_.n_times;
      for (Index first = task * task_examples_ * out_.n_times; first < stop; first += tile_) {
        const Index n = std::min(tile_, stop - first);
        cut_patches(first, n, patches);
        visit(task, first, n, patches, patches + n_patch_floats);
      }
    });
  }

  // Calls `visit(offset in x, offset in the patches)` for the first cell at each frame and tap.
  // Where the tap lies in the padding, the offset in x is negative.
  template <class Visit>
  void for_each_tap(Index first, Index n, Visit visit) const {
    for (Index f = 0; f < n; ++f) {
      const Index example = (first + f) / out_.n_times;
      const Index start = (first + f) % out_.n_times * stride_ - n_zeros_before_;
      for (Index tap = 0, time = start; tap < n_taps_; ++tap, ++time) {
        visit(time < x_.shape[0] ? (time * call_.batch + example) * x_.shape[2] * n_in_ : -1,
              f * padded(depth_) + tap * n_in_);
      }
    }
  }

  void cut_patches(Index first, Index n, float* patches) const {
    const Index n_cells = x_.shape[2], n_in = n_in_, step = patch_step_;
    for_each_tap(first, n, [&](Index source, Index target) {
      float* to = patches + target;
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
  }

  // The transpose of `cut_patches`.
  void add_patches(Index first, Index n, const float* patches, float* dx) const {
    const Index n_cells = x_.shape[2], n_in = n_in_, step = patch_step_;
    for_each_tap(first, n, [&](Index target, Index source) {
      if (target < 0) return;
      const float* from = patches + source;
      float* to = dx + target;
      Index k = 0;
      for (; k + kLanes <= n_in; k += kLanes) {
        for (Index cell = 0; cell < n_cells; ++cell) {
          add_to(to + cell * n_in + k, load(from + cell * step + k));
        }
      }
      for (; k < n_in; ++k) {
        for (Index cell = 0; cell < n_cells; ++cell) to[cell * n_in + k] += from[cell * step + k];
      }
    });
  }

  void convolve(Index n_frames, const float* patches, float* outputs) const {
    for (Index cell = 0; cell < out_.n_cells; ++cell) {
      multiply({n_frames, depth_, width_, padded(depth_), 1, false}, by_output_[cell], patches,
               weights_.data(), outputs + cell * output_step_);
    }
  }

  // The kernel with shape (places, out, padded taps x in).
  Scratch transposed_weights() const {
    const Index n_out = out_.n_channels;
    Scratch transposed(n_places_ * n_out * padded(depth_));
    float* to = transposed.data();
    for (Index place = 0; place < n_places_; ++place) {
      for (Index o = 0; o < n_out; ++o) {
        for (Index k = 0; k < padded(depth_); ++k) {
          *to++ = k < depth_ ? kernel_.data[(place * depth_ + k) * n_out + o] : 0;
        }
      }
    }
    return transposed;
  }

  // The call's arguments are read in the order of these members.
  Call& call_;
  const Array kernel_;
  const Index n_places_, n_taps_, n_in_, depth_;
  const Index stride_, n_zeros_before_;
  const OutputSizes out_;
  const Index width_;  // The output's channels, padded.
  Ending ending_;
  const Array x_;
  const Index tile_, patch_step_, output_step_;
  // The reads as the terms of the output, of the kernel's gradient and of the input's gradient.
  std::vector<std::vector<Term>> by_output_, by_place_, by_input_;
  const Scratch weights_;  // The kernel with padded rows.
  const Index task_examples_, n_tasks_;
};

}  // namespace jaxeeg
