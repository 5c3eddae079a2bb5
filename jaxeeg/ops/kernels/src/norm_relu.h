// A batch norm's scale and shift, and ReLU, in one pass over an array of shape (rows, channels).
//
// The gradient is one pass too, with the sums for the scale and the shift. Every row is computed,
// whatever the call's mask and `n_real` say.
#pragma once

#include "call.h"

namespace jaxeeg {

class NormRelu {
 public:
  explicit NormRelu(Call& call)
      : call_(call),
        scale_(call.input("scale", {kAny})),
        shift_(call.input("shift", scale_.shape)),
        x_(call.input("x", {kAny, scale_.shape[0]})),
        n_tasks_(divide_up(x_.shape[0], kTaskRows)) {}

  void forward() {
    const float* x = x_.data;
    float* y = call_.output("y", x_.shape);
    call_.require_all_used();
    for_each_column([=](Index, Index, Range rows, Vec scale, Vec shift, auto lanes) {
      for (Index at = rows.first; at < rows.stop; at += rows.step) {
        lanes.store(y + at, relu(lanes.load(x + at) * scale + shift));
      }
    });
  }

  void backward() {
    call_.input("y", x_.shape);
    const float *x = x_.data, *dy = call_.input("y's gradient", x_.shape).data;
    float* d_scale = call_.output("scale's gradient", scale_.shape);
    float* d_shift = call_.output("shift's gradient", scale_.shape);
    float* dx = call_.output("x's gradient", x_.shape);
    call_.require_all_used();
    const TaskSums scale_sums(n_tasks_, 1, x_.shape[1]), shift_sums(n_tasks_, 1, x_.shape[1]);
    for_each_column(
        [&, x, dy, dx](Index task, Index k, Range rows, Vec scale, Vec shift, auto lanes) {
          Vec scale_sum = {}, shift_sum = {};
          for (Index at = rows.first; at < rows.stop; at += rows.step) {
            const Vec value = lanes.load(x + at);
            const Vec gradient = relu_gradient(value * scale + shift, lanes.load(dy + at));
            scale_sum += gradient * value;
            shift_sum += gradient;
            lanes.store(dx + at, gradient * scale);
          }
          add_to(scale_sums.of(task) + k, scale_sum);
          add_to(shift_sums.of(task) + k, shift_sum);
        });
    scale_sums.write(d_scale);
    shift_sums.write(d_shift);
  }

 private:
  static constexpr Index kTaskRows = 4096, kBlockRows = 64;

  // The offsets of one vector of channels in some rows.
  struct Range {
    Index first, stop, step;
  };

  // Calls `visit(task, first channel, rows, scale, shift, lanes)` for each vector of channels, in
  // blocks of rows that stay in the first-level cache.
  template <class Visit>
  void for_each_column(Visit visit) const {
    const Index n = x_.shape[1];
    run_tasks(call_.pool, n_tasks_, 0, [&](Index task, float*) {
      const Index stop = std::min((task + 1) * kTaskRows, x_.shape[0]);
      for (Index row = task * kTaskRows; row < stop; row += kBlockRows) {
        for_each_vector(n, [&](Index k, auto lanes) {
          visit(task, k, Range{row * n + k, std::min(row + kBlockRows, stop) * n, n},
                lanes.load(scale_.data + k), lanes.load(shift_.data + k), lanes);
        });
      }
    });
  }

  Call& call_;
  const Array scale_, shift_, x_;
  const Index n_tasks_;
};

}  // namespace jaxeeg
