// DenseNet's dense layer and transition: scale, shift, ReLU and a convolution, and the gradient.
//
// The input is several feature maps, joined along channels. A frame is one example's grid at one
// time step. The work goes by tiles of a few frames and slices of a few channels, whose transforms
// stay in the cache. The gradient computes them again, so nothing is stored but the feature maps.
#pragma once

#include "call.h"
#include "grid_transforms.h"
#include "moments.h"
#include "multiply.h"

namespace jaxeeg {

// A feature map and its gradient. Each lies in memory as (batch, time, rows, columns, channels).
struct FeatureMap {
  Grid grid;
  Index n_times, n_channels;
  float *values, *gradient;

  Index frame_size() const { return grid.n_cells() * n_channels; }
  Index example_size() const { return n_times * frame_size(); }
};

// Scale, shift, ReLU, a convolution with a bias, and the sum over a pool.
struct Layer {
  std::vector<FeatureMap> inputs;  // They are joined along their `n_in` channels.
  FeatureMap output;
  Index n_in;
  Pool pool;
  const float *scale, *shift, *kernel, *bias;  // The kernel has shape (taps, in, out).
};

struct LayerGradients {
  float *scale, *shift, *kernel, *bias;
};

template <class Transform>
class DenseLayer {
 public:
  DenseLayer(const Call& call, const Layer& layer)
      : call_(call),
        layer_(layer),
        in_(layer.inputs[0]),
        out_(layer.output),
        transform_(in_.grid, out_.grid),
        n_frames_(call.n_real * out_.n_times),
        width_(padded(out_.n_channels)),
        n_points_(transform_.n_points()),
        n_kernel_points_(Transform::kIsPool ? 1 : n_points_) {}

  // Writes the output and its `sums`. Each task takes one tile of frames through all slices.
  void forward(float* sums) const {
    const std::vector<Slice> slices = slices_of(kForwardSlice);
    const Scratch kernels(slices.size() * n_kernel_points_ * kForwardSlice * width_);
    const auto kernel_of = [&](Index slice) {
      return kernels.data() + slice * n_kernel_points_ * kForwardSlice * width_;
    };
    run_tasks(call_.pool, slices.size(), n_cell_floats(),
              [&](Index i, float* cells) { transform_kernel(slices[i], cells, kernel_of(i)); });

    const Index n_tiles = divide_up(n_frames_, kTile);
    const Index signal_step = spaced(kTile * kForwardSlice), product_step = spaced(kTile * width_);
    const TaskSums tile_sums(n_tiles, 2, out_.n_channels);
    const Index n_scratch = n_cell_floats() + n_points_ * (signal_step + product_step);
    run_tasks(call_.pool, n_tiles, n_scratch, [&](Index tile, float* cells) {
      float *signal = cells + n_cell_floats(), *products = signal + n_points_ * signal_step;
      const Range frames = frames_of(tile);
      for (std::size_t i = 0; i < slices.size(); ++i) {
        const Index n_channels = slices[i].n_channels;
        transform_input(slices[i], frames, cells, signal, signal_step);
        const Product product = {frames.n, n_channels, width_, padded(n_channels),
                                 1,        width_,     i > 0};
        Prefetcher next = i + 1 < slices.size()
                              ? prefetcher(slices[i + 1], slices[i + 1].x, frames)
                              : prefetcher(slices[0], slices[0].x, frames_of(tile + 1));
        for (Index p = 0; p < n_points_; ++p) {
          next.take_turn();
          multiply(product, signal + p * signal_step,
                   kernel_of(i) + kernel_point(p) * n_channels * width_,
                   products + p * product_step);
        }
      }
      for_each_run(frames, width_, [&](Range run, Index offset) {
        transform_.from_points(kOutput, products + offset, product_step, cells, run.n * width_);
        write_output(run, cells, tile_sums.of(tile));
      });
    });
    tile_sums.write(sums);
  }

  // Adds to the gradients of the inputs and to the `totals`, and writes the bias's gradient.
  //
  // The frames go in spans of several tiles. First the output's gradient is transformed, a tile to
  // a task. Then each task takes one slice through the span, and no other writes its gradients.
  void backward(const float* d_sums, const LayerGradients& totals) const {
    const std::vector<Slice> slices = slices_of(kBackwardSlice);
    const Index n_tiles = divide_up(n_frames_, kTile);
    const Index span_tiles = divide_up(n_tiles, std::max<Index>(divide_up(n_tiles, kSpan), 1));
    const Scratch d_products(span_tiles * n_points_ * gradient_step());
    const TaskSums bias_sums(n_tiles, 1, out_.n_channels);
    for (Index first = 0; first < n_tiles; first += span_tiles) {
      const Index n = std::min(span_tiles, n_tiles - first);
      run_tasks(call_.pool, n, n_cell_floats(), [&](Index i, float* cells) {
        float* points = d_products.data() + i * n_points_ * gradient_step();
        for_each_run(frames_of(first + i), width_, [&](Range run, Index offset) {
          read_output_gradient(run, d_sums, cells, bias_sums.of(first + i));
          transform_.to_points(kOutput, cells, run.n * width_, points + offset, gradient_step());
        });
      });
      run_tasks(call_.pool, slices.size(), n_slice_floats(), [&](Index i, float* scratch) {
        backward_slice(slices[i], first, n, d_products.data(), scratch, totals);
      });
    }
    bias_sums.write(totals.bias);
  }

 private:
  // These sizes keep a task's buffers in a second-level cache of 512 KiB.
  static constexpr Index kTile = 24;  // The frames in a tile.
  static constexpr Index kSpan = 12;  // The most tiles in a span.
  static constexpr Index kRun = 64;   // The floats for each cell that are transformed at once.
  // The most channels in a slice.
  static constexpr Index kForwardSlice = 32, kBackwardSlice = kBlockVectors * kLanes;
  static constexpr Index kSignalStep = spaced(kTile * kBackwardSlice);

  // Some consecutive channels, or frames of the output, which are counted through all examples.
  struct Range {
    Index first, n;
  };

  // Some channels of one input. `x` and its gradient `dx` point at the first of them.
  struct Slice {
    const float* x;
    float* dx;
    Index frame_step, cell_step;
    Index first_channel, n_channels;  // Among the channels of all inputs.
  };

  Index gradient_step() const { return spaced(kTile * width_); }
  Index kernel_step() const { return spaced(kBackwardSlice * width_); }
  Index kernel_point(Index point) const { return Transform::kIsPool ? 0 : point; }

  // The room for one run's cells or taps, and for the transform's intermediate result.
  Index n_cell_floats() const {
    return spaced((std::max<Index>(in_.grid.n_cells(), 9) + n_points_) * std::max(kRun, width_));
  }
  Index n_slice_floats() const {
    return n_cell_floats() + n_points_ * kSignalStep + 2 * n_kernel_points_ * kernel_step();
  }

  Range frames_of(Index tile) const {
    return {tile * kTile, std::min(kTile, n_frames_ - tile * kTile)};
  }

  // The first of the input's frames that an output frame reads.
  Index input_frame(Index frame) const {
    return frame / out_.n_times * in_.n_times + frame % out_.n_times * layer_.pool.stride;
  }

  // Fetches what `frames` read of a slice's `values`, in one turn for each point.
  Prefetcher prefetcher(const Slice& slice, const float* values, Range frames) const {
    if (frames.n <= 0) return {values, 0, 0, 0, 1};
    const Index first = input_frame(frames.first);
    const Index n = input_frame(frames.first + frames.n - 1) + layer_.pool.n_times - first;
    return {values + first * slice.frame_step, n * in_.grid.n_cells(), slice.cell_step,
            slice.n_channels, n_points_};
  }

  std::vector<Slice> slices_of(Index most) const {
    std::vector<Slice> slices;
    Index first = 0;
    for (const FeatureMap& map : layer_.inputs) {
      for (Index k = 0; k < map.n_channels; k += most) {
        slices.push_back({map.values + k, map.gradient ? map.gradient + k : nullptr,
                          map.frame_size(), map.n_channels, first + k,
                          std::min(most, map.n_channels - k)});
      }
      first += map.n_channels;
    }
    return slices;
  }

  // Divides `rows` of `width` floats into runs that fit the first-level cache for all cells at
  // once. Calls `visit(run, offset)` with each run, and the floats that lie ahead of it.
  template <class Visit>
  static void for_each_run(Range rows, Index width, Visit visit) {
    const Index most = std::max<Index>(kRun / width, 1);
    for (Index i = 0; i < rows.n; i += most) {
      visit(Range{rows.first + i, std::min(most, rows.n - i)}, i * width);
    }
  }

  // Fills `points` with the slice's kernel, as (points, channels, padded out).
  void transform_kernel(const Slice& slice, float* taps, float* points) const {
    for_each_run({slice.first_channel, slice.n_channels}, width_, [&](Range run, Index offset) {
      for_each_weight(run, taps, [&](Index weight, float* tap, auto lanes) {
        store(tap, lanes.load(layer_.kernel + weight));
      });
      transform_.to_points(kKernel, taps, run.n * width_, points + offset,
                           slice.n_channels * width_);
    });
  }

  // Calls `visit(offset in the kernel, place in taps, lanes)` for the weights of some `channels`.
  template <class Visit>
  void for_each_weight(Range channels, float* taps, Visit visit) const {
    for (Index tap = 0; tap < transform_.grid(kKernel).n_cells(); ++tap) {
      for (Index i = 0; i < channels.n; ++i) {
        const Index row = (tap * layer_.n_in + channels.first + i) * out_.n_channels;
        float* to = taps + (tap * channels.n + i) * width_;
        for_each_vector(out_.n_channels,
                        [&](Index k, auto lanes) { visit(row + k, to + k, lanes); });
      }
    }
  }

  // Fills `points` with the slice's kernel, as (points, out, padded channels).
  void transform_transposed_kernel(const Slice& slice, float* taps, float* points) const {
    const Index width = padded(slice.n_channels), n_taps = transform_.grid(kKernel).n_cells();
    for_each_run({0, out_.n_channels}, width, [&](Range run, Index offset) {
      if (width > slice.n_channels) clear(taps, n_taps * run.n * width);
      for (Index tap = 0; tap < n_taps; ++tap) {
        for (Index o = 0; o < run.n; ++o) {
          const float* from =
              layer_.kernel + (tap * layer_.n_in + slice.first_channel) * out_.n_channels;
          float* to = taps + (tap * run.n + o) * width;
          for (Index i = 0; i < slice.n_channels; ++i)
            to[i] = from[i * out_.n_channels + run.first + o];
        }
      }
      transform_.to_points(kKernel, taps, run.n * width, points + offset, kernel_step());
    });
  }

  // Activates and pools the slice's frames, and fills `points` as (points, frames, padded
  // channels).
  void transform_input(const Slice& slice, Range frames, float* cells, float* points,
                       Index step) const {
    const Index width = padded(slice.n_channels), n_cells = in_.grid.n_cells();
    const Index frame_step = slice.frame_step, cell_step = slice.cell_step,
                n_pooled = layer_.pool.n_times;
    for_each_run(frames, width, [&](Range run, Index offset) {
      const Index length = run.n * width;
      for (Index f = 0; f < run.n; ++f) {
        const float* frame = slice.x + input_frame(run.first + f) * frame_step;
        for_each_vector(slice.n_channels, [&](Index k, auto lanes) {
          const Vec scale = lanes.load(layer_.scale + slice.first_channel + k);
          const Vec shift = lanes.load(layer_.shift + slice.first_channel + k);
          const float* x = frame + k;
          float* to = cells + f * width + k;
          for (Index cell = 0; cell < n_cells; ++cell, x += cell_step, to += length) {
            Vec sum = relu(lanes.load(x) * scale + shift);
            if constexpr (Transform::kIsPool) {
              for (Index t = 1; t < n_pooled; ++t) {
                sum += relu(lanes.load(x + t * frame_step) * scale + shift);
              }
            }
            store(to, sum);
          }
        });
      }
      transform_.to_points(kSignal, cells, length, points + offset, step);
    });
  }

  // The transpose of `transform_input`. It adds to the gradients of the slice, scale and shift.
  void add_input_gradient(const Slice& slice, Range frames, const float* points, float* cells,
                          float* d_scale, float* d_shift) const {
    const Index width = padded(slice.n_channels), n_cells = in_.grid.n_cells();
    const Index frame_step = slice.frame_step, cell_step = slice.cell_step;
    const Index n_pooled = Transform::kIsPool ? layer_.pool.n_times : 1;
    for_each_run(frames, width, [&](Range run, Index offset) {
      const Index length = run.n * width;
      transform_.from_points(kSignal, points + offset, kSignalStep, cells, length);
      for (Index f = 0; f < run.n; ++f) {
        const Index frame = input_frame(run.first + f) * frame_step;
        for_each_vector(slice.n_channels, [&](Index k, auto lanes) {
          const Vec scale = lanes.load(layer_.scale + slice.first_channel + k);
          const Vec shift = lanes.load(layer_.shift + slice.first_channel + k);
          const float *x = slice.x + frame + k, *from = cells + f * width + k;
          float* dx = slice.dx + frame + k;
          Vec scale_sum = {}, shift_sum = {};
          for (Index cell = 0; cell < n_cells; ++cell, from += length) {
            for (Index t = 0; t < n_pooled; ++t) {
              const Index at = cell * cell_step + t * frame_step;
              const Vec value = lanes.load(x + at);
              const Vec gradient = relu_gradient(value * scale + shift, load(from));
              scale_sum += gradient * value;
              shift_sum += gradient;
              lanes.store(dx + at, lanes.load(dx + at) + gradient * scale);
            }
          }
          add_to(d_scale + k, scale_sum);
          add_to(d_shift + k, shift_sum);
        });
      }
    });
  }

  // Adds the bias to the output's `cells`, stores them in `y`, and adds them to the `sums`.
  void write_output(Range run, const float* cells, float* sums) const {
    const Index n_cells = out_.grid.n_cells(), cell_step = out_.n_channels;
    const Index length = run.n * width_;
    for (Index f = 0; f < run.n; ++f) {
      const float weight = call_.mask[(run.first + f) / out_.n_times];
      for_each_vector(out_.n_channels, [&](Index k, auto lanes) {
        const Vec bias = lanes.load(layer_.bias + k);
        const float* from = cells + f * width_ + k;
        float* to = out_.values + (run.first + f) * out_.frame_size() + k;
        MomentSums of_frame;
        for (Index cell = 0; cell < n_cells; ++cell, from += length, to += cell_step) {
          const Vec value = load(from) + bias;
          lanes.store(to, value);
          of_frame.add(value);
        }
        of_frame.add_into(sums + k, out_.n_channels, weight);
      });
    }
  }

  // Fills `cells` with the output's whole gradient, and adds that to the bias's.
  void read_output_gradient(Range run, const float* d_sums, float* cells, float* d_bias) const {
    const Index n_cells = out_.grid.n_cells(), cell_step = out_.n_channels;
    const Index length = run.n * width_;
    for (Index f = 0; f < run.n; ++f) {
      const float weight = call_.mask[(run.first + f) / out_.n_times];
      for_each_vector(out_.n_channels, [&](Index k, auto lanes) {
        const MomentGradient of_moments(d_sums + k, out_.n_channels, weight, lanes);
        const float *y = out_.values, *dy = out_.gradient;
        Index at = (run.first + f) * out_.frame_size() + k;
        float* to = cells + f * width_ + k;
        Vec sum = {};
        for (Index cell = 0; cell < n_cells; ++cell, at += cell_step, to += length) {
          const Vec gradient = lanes.load(dy + at) + of_moments.at(lanes.load(y + at));
          store(to, gradient);
          sum += gradient;
        }
        add_to(d_bias + k, sum);
      });
    }
  }

  // Adds one slice's gradients over `n_tiles` tiles. `d_products` has their transformed gradients.
  void backward_slice(const Slice& slice, Index first_tile, Index n_tiles, const float* d_products,
                      float* cells, const LayerGradients& totals) const {
    const Index width = padded(slice.n_channels);
    float* signal = cells + n_cell_floats();
    float* kernel = signal + n_points_ * kSignalStep;
    float* d_kernel = kernel + n_kernel_points_ * kernel_step();
    float d_scale[kBackwardSlice] = {}, d_shift[kBackwardSlice] = {};
    transform_transposed_kernel(slice, cells, kernel);
    for (Index tile = 0; tile < n_tiles; ++tile) {
      const Range frames = frames_of(first_tile + tile);
      transform_input(slice, frames, cells, signal, kSignalStep);
      Prefetcher totals_now = prefetcher(slice, slice.dx, frames);
      Prefetcher next = prefetcher(slice, slice.x, frames_of(first_tile + tile + 1));
      for (Index p = 0; p < n_points_; ++p, d_products += gradient_step()) {
        totals_now.take_turn();
        const Index at = kernel_point(p) * kernel_step();
        const bool has_begun = tile > 0 || p > kernel_point(p);
        float* values = signal + p * kSignalStep;
        multiply({slice.n_channels, frames.n, width_, 1, width, width_, has_begun}, values,
                 d_products, d_kernel + at);
        next.take_turn();
        multiply({frames.n, out_.n_channels, width, width_, 1, width, false}, d_products,
                 kernel + at, values);
      }
      add_input_gradient(slice, frames, signal, cells, d_scale, d_shift);
    }
    for (Index i = 0; i < slice.n_channels; ++i) {
      totals.scale[slice.first_channel + i] += d_scale[i];
      totals.shift[slice.first_channel + i] += d_shift[i];
    }
    for_each_run({slice.first_channel, slice.n_channels}, width_, [&](Range run, Index offset) {
      transform_.from_points(kKernel, d_kernel + offset, kernel_step(), cells, run.n * width_);
      for_each_weight(run, cells, [&](Index weight, float* tap, auto lanes) {
        lanes.store(totals.kernel + weight, lanes.load(totals.kernel + weight) + load(tap));
      });
    });
  }

  const Call& call_;
  const Layer& layer_;
  const FeatureMap &in_, &out_;  // All inputs have the grid and the frames of the first.
  const Transform transform_;
  const Index n_frames_;
  const Index width_;  // The output's channels, padded.
  const Index n_points_, n_kernel_points_;
};

}  // namespace jaxeeg
