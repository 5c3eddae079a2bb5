// Vectors of floats, and aligned scratch memory to hold them.
//
// The kernels are written once, in the vector types of GCC and Clang. The build compiles them for
// each instruction set, and JAXEEG_LANES says how many floats that set's registers hold.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>

#define JAXEEG_INLINE inline __attribute__((always_inline))
#define JAXEEG_UNROLL _Pragma("GCC unroll 16")

namespace jaxeeg {

using Index = std::int64_t;

constexpr Index kLanes = JAXEEG_LANES;
constexpr Index kCacheLine = 16;  // In floats.

typedef float Vec __attribute__((vector_size(kLanes * sizeof(float))));
typedef float UnalignedVec __attribute__((vector_size(sizeof(Vec)), aligned(sizeof(float))));

constexpr Index divide_up(Index n, Index by) { return (n + by - 1) / by; }

// The number of floats in the whole vectors that hold `n`.
constexpr Index padded(Index n) { return divide_up(n, kLanes) * kLanes; }

// The distance at which to lay out arrays of `n` floats that are read side by side. An odd number
// of cache lines spreads them over all sets of the cache.
constexpr Index spaced(Index n) { return (divide_up(n, kCacheLine) | 1) * kCacheLine; }

JAXEEG_INLINE Vec load(const float* from) { return *reinterpret_cast<const UnalignedVec*>(from); }

JAXEEG_INLINE void store(float* to, Vec v) { *reinterpret_cast<UnalignedVec*>(to) = v; }

JAXEEG_INLINE void add_to(float* total, Vec v) { store(total, load(total) + v); }

// A full vector of channels, with the interface of `SomeLanes`.
struct AllLanes {
  JAXEEG_INLINE Vec load(const float* from) const { return jaxeeg::load(from); }
  JAXEEG_INLINE void store(float* to, Vec v) const { jaxeeg::store(to, v); }
};

// The last `n` channels, which fill only part of a vector. The other lanes load as zeros.
struct SomeLanes {
  Index n;

  JAXEEG_INLINE Vec load(const float* from) const {
    Vec v = {};
    std::memcpy(&v, from, n * sizeof(float));
    return v;
  }
  JAXEEG_INLINE void store(float* to, Vec v) const { std::memcpy(to, &v, n * sizeof(float)); }
};

// Calls `visit(first_channel, lanes)` for each vector of `n_channels`. XLA's arrays are not padded,
// so they must be read and written through `lanes`.
template <class Visit>
JAXEEG_INLINE void for_each_vector(Index n_channels, Visit visit) {
  Index first = 0;
  for (; first + kLanes <= n_channels; first += kLanes) visit(first, AllLanes{});
  if (first < n_channels) visit(first, SomeLanes{n_channels - first});
}

// The rectifier. It keeps NaN.
JAXEEG_INLINE Vec relu(Vec x) { return x < 0 ? Vec{} : x; }

// The gradient of the rectifier's input `x`, from that of its output.
JAXEEG_INLINE Vec relu_gradient(Vec x, Vec gradient) { return x > 0 ? gradient : Vec{}; }

inline void clear(float* values, Index n) { std::fill_n(values, n, 0.0f); }

// Asks for `n` floats, so that they arrive in the second-level cache during other work.
JAXEEG_INLINE void prefetch(const float* values, Index n) {
  for (Index k = 0; k < n; k += kCacheLine) __builtin_prefetch(values + k, 0, 2);
}

// Asks for rows of `width` floats that lie `step` apart, a few at a time.
class Prefetcher {
 public:
  Prefetcher(const float* first, Index n_rows, Index step, Index width, Index n_turns)
      : first_(first),
        n_rows_(n_rows),
        step_(step),
        width_(width),
        per_turn_(divide_up(n_rows, n_turns)) {}

  JAXEEG_INLINE void take_turn() {
    for (const Index stop = std::min(row_ + per_turn_, n_rows_); row_ < stop; ++row_) {
      prefetch(first_ + row_ * step_, width_);
    }
  }

 private:
  const float* first_;
  Index n_rows_, step_, width_, per_turn_, row_ = 0;
};

// Uninitialised floats that start on a cache line.
class Scratch {
 public:
  // It aligns by hand, since glibc's aligned allocation takes ten times as long on a used heap.
  explicit Scratch(Index n) : memory_(new float[n + kCacheLine]) {}

  float* data() const {
    const auto address = reinterpret_cast<std::uintptr_t>(memory_.get());
    return memory_.get() + -(address / sizeof(float)) % kCacheLine;
  }

 private:
  std::unique_ptr<float[]> memory_;
};

}  // namespace jaxeeg
