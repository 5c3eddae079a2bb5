// The library's two entry points: the handler that XLA calls, and a question about the processor.
#include <string_view>

#include "endings.h"
#include "norm_relu.h"
#include "trunk.h"

namespace jaxeeg {
namespace {

void run(std::string_view kernel, bool is_backward, Call& call) {
  const auto pass = [=](auto&& op) { is_backward ? op.backward() : op.forward(); };
  if (kernel == "trunk") return pass(Trunk(call));
  if (kernel == "stem") return pass(Convolution<PoolRelu>(call));
  if (kernel == "conv") return pass(Convolution<WithMoments>(call));
  if (kernel == "conv_relu_mean") return pass(Convolution<ReluMean>(call));
  if (kernel == "norm_relu") return pass(NormRelu(call));
  throw std::invalid_argument("there is no such kernel");
}

ffi::Error handle(ffi::ThreadPool pool, std::string_view kernel, bool is_backward,
                  ffi::Span<const Index> sizes, ffi::RemainingArgs inputs,
                  ffi::RemainingRets outputs) {
  const auto message = [&](const char* fault) {
    return "jaxeeg's kernel " + std::string(kernel) + ": " + fault;
  };
  try {
    Call call(pool, sizes, inputs, outputs);
    run(kernel, is_backward, call);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, message("out of memory")};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(message(error.what()));
  }
}

XLA_FFI_DEFINE_HANDLER(kHandler, handle,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .Attr<std::string_view>("kernel")
                           .Attr<bool>("is_backward")
                           .Attr<ffi::Span<const Index>>("sizes")
                           .RemainingArgs()
                           .RemainingRets());

}  // namespace
}  // namespace jaxeeg

#pragma GCC visibility push(default)

extern "C" XLA_FFI_Error* jaxeeg_handler(XLA_FFI_CallFrame* frame) {
  return jaxeeg::kHandler(frame);
}

// The lanes of the widest build that this processor runs. Ask the portable build, which any runs.
extern "C" int jaxeeg_widest_lanes() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return __builtin_cpu_supports("avx512f") ? 16 : 8;
  }
#endif
  return 4;
}

#pragma GCC visibility pop
