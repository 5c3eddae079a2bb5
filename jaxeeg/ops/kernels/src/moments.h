// The sums from which a batch norm takes its moments, and their gradient.
//
// A kernel returns, for each channel, the sum of its output and the sum of that output's squares,
// with shape (2, channels). The mask weighs each example. No further pass over the output is
// needed.
#pragma once

#include "vectors.h"

namespace jaxeeg {

// One vector of channels' sums.
struct MomentSums {
  Vec values = {}, squares = {};

  JAXEEG_INLINE void add(Vec y) {
    values += y;
    squares += y * y;
  }

  // Adds the sums to a task's `totals`, which have shape (2, padded channels).
  JAXEEG_INLINE void add_into(float* totals, Index n_channels, float weight) const {
    add_to(totals, weight * values);
    add_to(totals + padded(n_channels), weight * squares);
  }
};

// What the gradient of the sums adds to the gradient of one example's output.
struct MomentGradient {
  Vec constant, slope;

  // `d_sums` points at this vector's first channel in an array of shape (2, channels).
  template <class Lanes>
  JAXEEG_INLINE MomentGradient(const float* d_sums, Index n_channels, float weight, Lanes lanes)
      : constant(weight * lanes.load(d_sums)),
        slope(2 * weight * lanes.load(d_sums + n_channels)) {}

  JAXEEG_INLINE Vec at(Vec y) const { return constant + slope * y; }
};

}  // namespace jaxeeg
