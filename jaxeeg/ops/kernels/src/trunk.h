// All of DenseNet after its stem, as one call: a list of layers, each with its batch norm.
//
// Map 0 is the input. Layer i reads some of the earlier maps, joined along channels, and writes map
// i + 1. `jaxeeg.ops.kernels.trunk` describes the arguments and results.
#pragma once

#include <cmath>
#include <numeric>

#include "call.h"
#include "dense_layer.h"

namespace jaxeeg {

class Trunk {
 public:
  explicit Trunk(Call& call)
      : call_(call),
        uses_running_average_(call.size("use_running_average", 0, 1)),
        weights_(call.input("the weights", {kAny})),
        running_(call.input("the running statistics", {2, kAny})),
        x_(call.input("x", {kAny, kAny, call.batch, kAny, kAny})),
        x_moments_(call.input("x's moments", {2, x_.shape[4]})),
        n_normed_(running_.shape[1]) {
    maps_.push_back({{x_.shape[0], x_.shape[1]}, x_.shape[3], x_.shape[4], x_.data, nullptr});
    Index n_weights = 0, n_normed = 0;
    do {
      const Step& step = steps_.emplace_back(read_step(n_weights, n_normed));
      n_weights = step.gain + step.n_in;
      n_normed += step.n_in;
    } while (call.has_sizes());
    require(n_weights == weights_.shape[0], "the weights must have the layers' size");
    require(n_normed == n_normed_, "the running statistics must have the layers' channels");
  }

  void forward() {
    for (std::size_t i = 1; i < maps_.size(); ++i)
      maps_[i].values = call_.output("a map", shape(i));
    float* moments = call_.output("the moments", running_.shape);
    call_.require_all_used();

    std::vector<std::vector<float>> by_map = zero_moments();
    std::copy_n(x_moments_.data, by_map[0].size(), by_map[0].data());
    for (std::size_t i = 0; i < steps_.size(); ++i) {
      const Step& step = steps_[i];
      for_each_channel(step, [&](Index map, Index channel, Index k) {
        moments[step.normed + k] = by_map[map][channel];
        moments[n_normed_ + step.normed + k] = by_map[map][maps_[map].n_channels + channel];
      });
      float *mean = by_map[i + 1].data(), *variance = mean + maps_[i + 1].n_channels;
      with_layer(i, moments, [&](const auto& layer) { layer.forward(mean); });
      const float n = n_values(i + 1);
      for (Index k = 0; k < maps_[i + 1].n_channels; ++k) {
        mean[k] /= n;
        variance[k] = std::max(variance[k] / n - mean[k] * mean[k], 0.0f);
      }
    }
    const Index size = maps_.back().example_size();
    clear(maps_.back().values + call_.n_real * size, (call_.batch - call_.n_real) * size);
  }

  void backward() {
    const std::size_t last = steps_.size();
    for (std::size_t i = 1; i <= last; ++i) maps_[i].values = call_.input("a map", shape(i)).data;
    const float* moments = call_.input("the moments", running_.shape).data;
    maps_[last].gradient = call_.input("the last map's gradient", shape(last)).data;
    const float* d_moments = call_.input("the moments' gradient", running_.shape).data;
    float* d_weights = call_.output("the weights' gradient", weights_.shape);
    float* d_running = call_.output("the running statistics' gradient", running_.shape);
    maps_[0].gradient = call_.output("x's gradient", x_.shape);
    clear(maps_[0].gradient, call_.batch * maps_[0].example_size());
    float* d_x_moments = call_.output("the gradient of x's moments", x_moments_.shape);
    for (std::size_t i = 1; i < last; ++i) {
      maps_[i].gradient = call_.output("a map's gradient", shape(i));
      clear(maps_[i].gradient, call_.n_real * maps_[i].example_size());
    }
    call_.require_all_used();
    clear(d_weights, weights_.shape[0]);

    // The gradient of each map's moments is whole once all later layers have added to it.
    std::vector<std::vector<float>> d_by_map = zero_moments(), means = zero_moments();
    for (std::size_t i = last; i-- > 0;) {
      const Step& step = steps_[i];
      float *d_sums = d_by_map[i + 1].data(), *d_squares = d_sums + maps_[i + 1].n_channels;
      const float n = n_values(i + 1);
      for (Index k = 0; k < maps_[i + 1].n_channels; ++k) {
        d_sums[k] = (d_sums[k] - 2 * means[i + 1][k] * d_squares[k]) / n;
        d_squares[k] /= n;
      }
      // The gradients of the scale and the shift pass through the places of the gain and offset.
      const LayerGradients totals = {d_weights + step.gain, d_weights + step.offset,
                                     d_weights + step.kernel, d_weights + step.bias};
      with_layer(i, moments, [&](const auto& layer) { layer.backward(d_sums, totals); });
      const bool is_running = uses_running_statistics(step);
      for_each_channel(step, [&](Index map, Index channel, Index k) {
        const auto [mean, inverse_std] = statistics(step, moments, k);
        const float scale = weights_.data[step.gain + k] * inverse_std;
        totals.shift[k] /= step.pool.size();
        const float d_scale = totals.scale[k] / step.pool.size() - totals.shift[k] * mean;
        totals.scale[k] = d_scale * inverse_std;
        const float d_statistics[] = {-totals.shift[k] * scale,
                                      -d_scale * scale * inverse_std * inverse_std / 2};
        for (Index row = 0; row < 2; ++row) {
          const Index at = row * n_normed_ + step.normed + k;
          d_running[at] = is_running ? d_statistics[row] : 0;
          d_by_map[map][row * maps_[map].n_channels + channel] +=
              d_moments[at] + (is_running ? 0 : d_statistics[row]);
        }
        means[map][channel] = moments[step.normed + k];
      });
    }
    std::copy(d_by_map[0].begin(), d_by_map[0].end(), d_x_moments);
  }

 private:
  static constexpr float kEpsilon = 1e-5;

  // One layer of the list.
  struct Step {
    Index side;  // Of the kernel: 3, or 1 with a pool.
    Pool pool;
    std::vector<Index> reads;
    Index n_in;
    Index bias, kernel, offset, gain;  // Where each starts among the weights.
    Index normed;                      // Where its channels start among the statistics.
  };

  // Reads the next layer's sizes, and appends the map that it writes.
  Step read_step(Index first_weight, Index first_normed) {
    Step step = {};
    step.reads.resize(call_.size("the number of maps that a layer reads", 1, maps_.size()));
    for (Index& map : step.reads) map = call_.size("a map", 0, maps_.size() - 1);
    const FeatureMap in = maps_[step.reads[0]];
    for (Index map : step.reads) {
      const FeatureMap& other = maps_[map];
      require(other.grid.rows == in.grid.rows && other.grid.columns == in.grid.columns &&
                  other.n_times == in.n_times,
              "the maps that a layer reads may differ only in their channels");
      require(std::count(step.reads.begin(), step.reads.end(), map) == 1, "a map is read twice");
      step.n_in += other.n_channels;
    }
    step.side = call_.size("a kernel's side", 1, 3);
    const Index n_out = call_.size("a layer's channels", 1);
    step.pool = {call_.size("a pool's frames", 1, in.n_times),
                 {call_.size("a pool's rows", 1, in.grid.rows),
                  call_.size("a pool's columns", 1, in.grid.columns)},
                 call_.size("a pool's stride", 1)};
    const bool fits_tile = std::max(in.grid.rows, in.grid.columns) <= toom_cook::kMaxSide;
    require(step.side == 1 || (step.side == 3 && step.pool.size() == 1 && fits_tile),
            "a kernel must be 1x1, or 3x3 with no pool on at most 6x6 cells");
    maps_.push_back({step.pool.output(in.grid),
                     (in.n_times - step.pool.n_times) / step.pool.stride + 1, n_out, nullptr,
                     nullptr});
    step.bias = first_weight;
    step.kernel = step.bias + n_out;
    step.offset = step.kernel + step.side * step.side * step.n_in * n_out;
    step.gain = step.offset + step.n_in;
    step.normed = first_normed;
    return step;
  }

  Shape shape(Index map) const {
    const FeatureMap& m = maps_[map];
    return {m.grid.rows, m.grid.columns, call_.batch, m.n_times, m.n_channels};
  }

  // The values that a channel's moments are taken over.
  float n_values(Index map) const {
    const float n_examples = std::accumulate(call_.mask, call_.mask + call_.batch, 0.0f);
    return std::max(n_examples, 1.0f) * maps_[map].n_times * maps_[map].grid.n_cells();
  }

  // For each map, zeros of shape (2, channels).
  std::vector<std::vector<float>> zero_moments() const {
    std::vector<std::vector<float>> moments;
    for (const FeatureMap& map : maps_) moments.emplace_back(2 * map.n_channels);
    return moments;
  }

  // Calls `visit(map, its channel, the layer's channel)` for each channel that a layer reads.
  template <class Visit>
  void for_each_channel(const Step& step, Visit visit) const {
    Index k = 0;
    for (Index map : step.reads) {
      for (Index channel = 0; channel < maps_[map].n_channels; ++channel) visit(map, channel, k++);
    }
  }

  // A single value has no spread, so it is normalised by the running statistics.
  bool uses_running_statistics(const Step& step) const {
    return uses_running_average_ || n_values(step.reads[0]) <= 1;
  }

  // The mean and the inverse deviation by which a layer normalises its channel `k`.
  std::pair<float, float> statistics(const Step& step, const float* moments, Index k) const {
    const float* mean = (uses_running_statistics(step) ? running_.data : moments) + step.normed + k;
    return {*mean, 1 / std::sqrt(mean[n_normed_] + kEpsilon)};
  }

  // Calls `use` with the `DenseLayer` of step `i`. The pool's average joins the scale and shift.
  template <class Use>
  void with_layer(Index i, const float* moments, Use use) const {
    const Step& step = steps_[i];
    const float* weights = weights_.data;
    std::vector<float> scale(step.n_in), shift(step.n_in);
    for (Index k = 0; k < step.n_in; ++k) {
      const auto [mean, inverse_std] = statistics(step, moments, k);
      scale[k] = weights[step.gain + k] * inverse_std / step.pool.size();
      shift[k] = weights[step.offset + k] / step.pool.size() - mean * scale[k];
    }
    Layer layer = {{},           maps_[i + 1],          step.n_in,          step.pool, scale.data(),
                   shift.data(), weights + step.kernel, weights + step.bias};
    for (Index map : step.reads) layer.inputs.push_back(maps_[map]);
    if (step.side == 3) return use(DenseLayer<TileTransform>(call_, layer));
    use(DenseLayer<PoolTransform>(call_, layer));
  }

  // The call's arguments are read in the order of these members.
  Call& call_;
  const bool uses_running_average_;
  const Array weights_, running_, x_, x_moments_;
  const Index n_normed_;  // The channels of all layers' norms together.
  std::vector<FeatureMap> maps_;
  std::vector<Step> steps_;
};

}  // namespace jaxeeg
