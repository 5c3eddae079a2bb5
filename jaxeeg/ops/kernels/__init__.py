"""Fused kernels for a CPU, written in C++ (in ``src``) and called through `jax.ffi`.

`library` finds and registers the compiled code, and `call` makes a kernel a JAX function. `trunk`
and `direct` declare the kernels. `jaxeeg.ops.backend` decides whether an op uses them.
"""
