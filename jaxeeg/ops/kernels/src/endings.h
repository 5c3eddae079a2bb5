// What follows a direct convolution, applied to each frame while it is in the cache.
//
// An ending takes its own arguments and results from the call. `forward` consumes a frame of the
// convolution's output. `backward` fills a frame with that output's gradient, and if kNeedsOutput
// is set, finds the output there first. `spare` has room for one vector for each cell.
#pragma once

#include <array>

#include "convolution.h"
#include "grid_transforms.h"
#include "moments.h"

namespace jaxeeg {

// Stores the output as (time, batch, cells, channels), and takes its sums for a batch norm.
class WithMoments {
 public:
  static constexpr bool kNeedsOutput = false;

  WithMoments(Call& call, OutputSizes out) : call_(call), out_(out) {}

  void begin_forward() {
    y_ = call_.output("y", shape());
    sums_ = call_.output("sums", {2, out_.n_channels});
  }

  void forward(const Frame frame, float* sums) const {
    const Index n_cells = out_.n_cells, n_channels = out_.n_channels;
    float* y = y_ + offset(frame.time, frame.example);
    prefetch_ahead(y_, frame);
    for_each_vector(n_channels, [&](Index k, auto lanes) {
      MomentSums of_frame;
      for (Index cell = 0; cell < n_cells; ++cell) {
        const Vec value = load(frame.values + cell * frame.cell_step + k);
        lanes.store(y + cell * n_channels + k, value);
        of_frame.add(value);
      }
      of_frame.add_into(sums + k, n_channels, call_.mask[frame.example]);
    });
  }

  void end_forward(const TaskSums& sums) const {
    sums.write(sums_);
    for (Index time = 0; time < out_.n_times; ++time) {
      clear(y_ + offset(time, call_.n_real), offset(0, call_.batch - call_.n_real));
    }
  }

  float* begin_backward() {
    y_ = call_.input("y", shape()).data;
    call_.input("sums", {2, out_.n_channels});
    dy_ = call_.input("y's gradient", shape()).data;
    d_sums_ = call_.input("the sums' gradient", {2, out_.n_channels}).data;
    return nullptr;
  }

  void backward(const Frame frame, float*, float*) const {
    const Index n_cells = out_.n_cells, n_channels = out_.n_channels;
    const Index first = offset(frame.time, frame.example);
    const float *y = y_ + first, *dy = dy_ + first;
    prefetch_ahead(y_, frame);
    prefetch_ahead(dy_, frame);
    for_each_vector(n_channels, [&](Index k, auto lanes) {
      const MomentGradient of_moments(d_sums_ + k, n_channels, call_.mask[frame.example], lanes);
      for (Index cell = 0, at = k; cell < n_cells; ++cell, at += n_channels) {
        store(frame.values + cell * frame.cell_step + k,
              lanes.load(dy + at) + of_moments.at(lanes.load(y + at)));
      }
    });
  }

 private:
  Shape shape() const { return {out_.n_times, call_.batch, out_.n_cells, out_.n_channels}; }
  Index offset(Index time, Index example) const {
    return (time * call_.batch + example) * out_.n_cells * out_.n_channels;
  }
  JAXEEG_INLINE void prefetch_ahead(const float* array, const Frame& frame) const {
    const Index time = std::min(frame.time + kAhead, out_.n_times - 1);
    prefetch(array + offset(time, frame.example), offset(0, 1));
  }

  Call& call_;
  const OutputSizes out_;
  float *y_ = nullptr, *sums_ = nullptr;
  const float *dy_ = nullptr, *d_sums_ = nullptr;
};

// Adds a bias, applies ReLU and averages over time, which leaves (batch, cells, channels).
class ReluMean {
 public:
  static constexpr bool kNeedsOutput = true;

  ReluMean(Call& call, OutputSizes out)
      : call_(call), out_(out), bias_(call.input("bias", {out.n_channels}).data) {}

  void begin_forward() {
    y_ = call_.output("y", shape());
    totals_ = Scratch(call_.batch * n_total_floats());
    clear(totals_.data(), call_.batch * n_total_floats());
  }

  void forward(const Frame frame, float*) const {
    const Index n_cells = out_.n_cells, width = padded(out_.n_channels);
    float* totals = totals_.data() + frame.example * n_total_floats();
    for_each_vector(out_.n_channels, [&](Index k, auto lanes) {
      const Vec bias = lanes.load(bias_ + k);
      for (Index cell = 0; cell < n_cells; ++cell) {
        add_to(totals + cell * width + k,
               relu(load(frame.values + cell * frame.cell_step + k) + bias));
      }
    });
  }

  void end_forward(const TaskSums&) const {
    for_each_total([&](float* total, Index at, auto lanes) {
      lanes.store(y_ + at, load(total) / static_cast<float>(out_.n_times));
    });
  }

  float* begin_backward() {
    call_.input("y", shape());
    const float* dy = call_.input("y's gradient", shape()).data;
    totals_ = Scratch(call_.batch * n_total_floats());
    for_each_total([&](float* total, Index at, auto lanes) {
      store(total, lanes.load(dy + at) / static_cast<float>(out_.n_times));
    });
    return call_.output("bias's gradient", {out_.n_channels});
  }

  void backward(const Frame frame, float* d_bias, float*) const {
    const Index n_cells = out_.n_cells, width = padded(out_.n_channels);
    const float* d_totals = totals_.data() + frame.example * n_total_floats();
    for_each_vector(out_.n_channels, [&](Index k, auto lanes) {
      const Vec bias = lanes.load(bias_ + k);
      Vec sum = {};
      for (Index cell = 0; cell < n_cells; ++cell) {
        float* value = frame.values + cell * frame.cell_step + k;
        const Vec gradient = relu_gradient(load(value) + bias, load(d_totals + cell * width + k));
        store(value, gradient);
        sum += gradient;
      }
      add_to(d_bias + k, sum);
    });
  }

 private:
  Shape shape() const { return {call_.batch, out_.n_cells, out_.n_channels}; }
  Index n_total_floats() const { return out_.n_cells * padded(out_.n_channels); }

  // Calls `visit(place in the totals, offset in y, lanes)` for each vector of the result.
  template <class Visit>
  void for_each_total(Visit visit) const {
    const Index n = out_.n_channels;
    for (Index row = 0; row < call_.batch * out_.n_cells; ++row) {
      for_each_vector(n, [&](Index k, auto lanes) {
        visit(totals_.data() + row * padded(n) + k, row * n + k, lanes);
      });
    }
  }

  Call& call_;
  const OutputSizes out_;
  const float* bias_;
  float* y_ = nullptr;
  Scratch totals_{0};  // The sums over time or their gradient, with padded rows of channels.
};

// DenseNet's stem: 3x3 maxima with stride 2 and a padding of 1, then a bias and ReLU. The result is
// a feature map of shape (rows, columns, batch, time, channels), with its sums for a batch norm.
class PoolRelu {
 public:
  static constexpr bool kNeedsOutput = true;

  PoolRelu(Call& call, OutputSizes out)
      : call_(call), out_(out), bias_(call.input("bias", {out.n_channels}).data) {
    const Index n_columns = call.size("the grid's columns", 1), n_rows = out.n_cells / n_columns;
    require(n_rows * n_columns == out.n_cells, "the grid's rows must be whole");
    pooled_ = {divide_up(n_rows, 2), divide_up(n_columns, 2)};
    windows_.resize(pooled_.n_cells());
    for (Index pool = 0; pool < pooled_.n_cells(); ++pool) {
      for (Index i = 0; i < kWindow; ++i) {
        // In place of the padding, a window repeats the cells at the edge.
        const Index r = std::clamp<Index>(pool / pooled_.columns * 2 + i / 3 - 1, 0, n_rows - 1);
        const Index c = std::clamp<Index>(pool % pooled_.columns * 2 + i % 3 - 1, 0, n_columns - 1);
        windows_[pool][i] = r * n_columns + c;
      }
    }
  }

  void begin_forward() {
    y_ = call_.output("y", shape());
    sums_ = call_.output("sums", {2, out_.n_channels});
  }

  void forward(const Frame frame, float* sums) const {
    for_each_vector(out_.n_channels, [&](Index k, auto lanes) {
      const Vec bias = lanes.load(bias_ + k);
      float* y = y_ + offset(frame.example, frame.time) + k;
      MomentSums of_frame;
      for (const Window& window : windows_) {
        Vec cells[kWindow];
        const Vec value = relu(maximum(frame, k, window, cells) + bias);
        lanes.store(y, value);
        of_frame.add(value);
        y += out_.n_channels;
      }
      of_frame.add_into(sums + k, out_.n_channels, call_.mask[frame.example]);
    });
  }

  void end_forward(const TaskSums& sums) const {
    sums.write(sums_);
    clear(y_ + offset(call_.n_real, 0), offset(call_.batch - call_.n_real, 0));
  }

  float* begin_backward() {
    call_.input("y", shape());
    call_.input("sums", {2, out_.n_channels});
    dy_ = call_.input("y's gradient", shape()).data;
    d_sums_ = call_.input("the sums' gradient", {2, out_.n_channels}).data;
    return call_.output("bias's gradient", {out_.n_channels});
  }

  // Of equal cells in a window, the first takes the gradient.
  void backward(const Frame frame, float* d_bias, float* spare) const {
    const Index n_cells = out_.n_cells, n_channels = out_.n_channels;
    clear(spare, n_cells * kLanes);
    for_each_vector(n_channels, [&](Index k, auto lanes) {
      const Vec bias = lanes.load(bias_ + k);
      const MomentGradient of_moments(d_sums_ + k, n_channels, call_.mask[frame.example], lanes);
      const float* dy = dy_ + offset(frame.example, frame.time) + k;
      Vec sum = {};
      for (const Window& window : windows_) {
        Vec cells[kWindow];
        const Vec largest = maximum(frame, k, window, cells), value = largest + bias;
        Vec gradient = relu_gradient(value, lanes.load(dy) + of_moments.at(value));
        sum += gradient;
        JAXEEG_UNROLL
        for (Index i = 0; i < kWindow; ++i) {
          const auto wins = cells[i] == largest;
          add_to(spare + window[i] * kLanes, wins ? gradient : Vec{});
          gradient = wins ? Vec{} : gradient;
        }
        dy += n_channels;
      }
      add_to(d_bias + k, sum);
      for (Index cell = 0; cell < n_cells; ++cell) {
        store(frame.values + cell * frame.cell_step + k, load(spare + cell * kLanes));
        store(spare + cell * kLanes, Vec{});
      }
    });
  }

 private:
  static constexpr Index kWindow = 9;
  using Window = std::array<Index, kWindow>;

  Shape shape() const {
    return {pooled_.rows, pooled_.columns, call_.batch, out_.n_times, out_.n_channels};
  }
  Index offset(Index example, Index time) const {
    return (example * out_.n_times + time) * pooled_.n_cells() * out_.n_channels;
  }

  // Loads a window's `cells` from channel `k` on. Their maximum is NaN unless all are finite.
  static JAXEEG_INLINE Vec maximum(const Frame& frame, Index k, const Window& window, Vec* cells) {
    Vec largest = cells[0] = load(frame.values + window[0] * frame.cell_step + k), sum = largest;
    JAXEEG_UNROLL
    for (Index i = 1; i < kWindow; ++i) {
      cells[i] = load(frame.values + window[i] * frame.cell_step + k);
      largest = cells[i] > largest ? cells[i] : largest;
      sum += cells[i];
    }
    return largest + sum * 0;
  }

  Call& call_;
  const OutputSizes out_;
  const float* bias_;
  Grid pooled_;
  std::vector<Window> windows_;
  float *y_ = nullptr, *sums_ = nullptr;
  const float *dy_ = nullptr, *d_sums_ = nullptr;
};

}  // namespace jaxeeg
