// The arguments and results of one call from XLA, with checks of their types and shapes.
//
// Every kernel takes them in the same order, which `jaxeeg.ops.kernels.call` describes. A kernel
// asks for each in turn, and a wrong or missing one throws std::invalid_argument.
#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace jaxeeg {

namespace ffi = xla::ffi;

using Shape = std::vector<Index>;
constexpr Index kAny = -1;  // Stands in a shape for any size above zero.

struct Array {
  float* data;
  Shape shape;
};

inline void require(bool holds, const char* otherwise) {
  if (!holds) throw std::invalid_argument(otherwise);
}

class Call {
 public:
  Call(ffi::ThreadPool pool, ffi::Span<const Index> sizes, ffi::RemainingArgs inputs,
       ffi::RemainingRets outputs)
      : pool(pool), sizes_(sizes), inputs_(inputs), outputs_(outputs) {
    const Array weights = input("mask", {kAny});
    mask = weights.data;
    batch = weights.shape[0];
    n_real = *next_input("n_real", ffi::S32, {}).typed_data<std::int32_t>();
    require(0 <= n_real && n_real <= batch, "n_real must be from 0 to the size of the batch");
  }

  // The next of the op's static sizes, which must be from `least` to `most`.
  Index size(const char* name, Index least, Index most = 1 << 24) {
    if (!has_sizes()) fail(name, "is missing");
    const Index value = sizes_[n_sizes_++];
    if (value < least || value > most) fail(name, "is out of range: " + std::to_string(value));
    return value;
  }

  Array input(const char* name, const Shape& shape) {
    const ffi::AnyBuffer buffer = next_input(name, ffi::F32, shape);
    return {buffer.typed_data<float>(), shape_of(buffer)};
  }

  float* output(const char* name, const Shape& shape) {
    auto result = outputs_.get<ffi::AnyBuffer>(n_outputs_++);
    if (result.has_error()) fail(name, "is missing");
    check(name, **result, ffi::F32, shape);
    return (*result)->typed_data<float>();
  }

  bool has_outputs() const { return n_outputs_ < outputs_.size(); }
  bool has_sizes() const { return n_sizes_ < sizes_.size(); }

  void require_all_used() const {
    require(!has_sizes() && n_inputs_ == inputs_.size() && !has_outputs(),
            "there are too many sizes, arguments or results");
  }

  ffi::ThreadPool pool;
  const float* mask;  // Each example's weight in the batch's moments.
  Index batch;
  Index n_real;  // The examples from this one on only pad the batch. Their outputs are zero.

 private:
  static Shape shape_of(const ffi::AnyBuffer& buffer) {
    return Shape(buffer.dimensions().begin(), buffer.dimensions().end());
  }

  static std::string text(const Shape& shape) {
    std::string sizes;
    for (Index n : shape) sizes += (sizes.empty() ? "" : ", ") + (n < 0 ? "*" : std::to_string(n));
    return "(" + sizes + ")";
  }

  [[noreturn]] static void fail(const char* name, const std::string& fault) {
    throw std::invalid_argument(name + (" " + fault));
  }

  static void check(const char* name, const ffi::AnyBuffer& buffer, ffi::DataType type,
                    const Shape& wanted) {
    const Shape found = shape_of(buffer);
    const auto fits = [](Index n, Index expected) {
      return n > 0 && (expected == kAny || expected == n);
    };
    if (buffer.element_type() != type) fail(name, "has the wrong dtype");
    if (!std::equal(found.begin(), found.end(), wanted.begin(), wanted.end(), fits)) {
      fail(name, "has shape " + text(found) + " and must have " + text(wanted));
    }
  }

  ffi::AnyBuffer next_input(const char* name, ffi::DataType type, const Shape& shape) {
    const auto buffer = inputs_.get<ffi::AnyBuffer>(n_inputs_++);
    if (buffer.has_error()) fail(name, "is missing");
    check(name, *buffer, type, shape);
    return *buffer;
  }

  ffi::Span<const Index> sizes_;
  ffi::RemainingArgs inputs_;
  ffi::RemainingRets outputs_;
  std::size_t n_sizes_ = 0, n_inputs_ = 0, n_outputs_ = 0;
};

}  // namespace jaxeeg
