"""A convolution along time with many taps and few channels, with "SAME" padding.

The samples of a short block become channels, and a banded kernel maps a few neighbouring blocks to
one block of outputs. That gives wide products where the plain form has long and narrow ones.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.cpu.channels_first import mix_channels
from jaxeeg.ops.cpu.matmul import exact_einsum
from jaxeeg.ops.cpu.xla import fusion_barrier

_CPU_BLOCK = 8
_NATIVE_BLOCK = 16
"""With 8 outputs for each sample, a block fills a TPU's 128 lanes."""


def _in_blocks(x: jax.Array, kernel: jax.Array, block: int) -> tuple[jax.Array, jax.Array]:
    """``x`` padded in time to whole blocks, and the kernel as (blocks, in, block, out, block)."""
    n_taps, n_times = len(kernel), x.shape[2]
    n_read, before = -(-(block + n_taps - 1) // block), (n_taps - 1) // 2
    after = -n_times % block + (n_read - 1) * block - before
    lags = np.arange(n_read * block).reshape(n_read, block, 1) - np.arange(block)
    is_tap = (lags[..., None] == np.arange(n_taps)).astype(np.float32)
    banded = exact_einsum("rpqk,kio->ripoq", is_tap, kernel)
    return jnp.pad(x, ((0, 0), (0, 0), (before, after))), banded


def native(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """XLA's convolution of (batch, in, time) by (taps, in, out), to (batch, out, time)."""
    (n_examples, n_in, n_times), n_out, block = x.shape, kernel.shape[2], _NATIVE_BLOCK
    padded, banded = _in_blocks(x, kernel, block)
    blocks = padded.reshape(n_examples, n_in, -1, block).swapaxes(1, 2)
    y = jax.lax.conv_general_dilated(
        blocks.reshape(n_examples, -1, n_in * block),
        banded.reshape(-1, n_in * block, n_out * block).astype(x.dtype),
        (1,),
        "VALID",
        dimension_numbers=("NTC", "TIO", "NTC"),
    )
    y = y.reshape(n_examples, -1, n_out, block).swapaxes(1, 2)
    return y.reshape(n_examples, n_out, -1)[..., :n_times]


@jax.jit
def channels_first(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """The CPU form, from (in, batch, time) and (taps, in, out) to (out, batch, time)."""
    (n_in, n_examples, n_times), n_out, block = x.shape, kernel.shape[2], _CPU_BLOCK
    padded, banded = _in_blocks(x, kernel, block)
    phases = fusion_barrier(fusion_barrier(padded).reshape(n_in, -1, block).swapaxes(1, 2))
    phases, n_blocks = phases.reshape(n_in * block, n_examples, -1), -(-n_times // block)
    patches = fusion_barrier(jnp.stack([phases[..., i : i + n_blocks] for i in range(len(banded))]))
    y = mix_channels(banded.reshape(-1, n_out * block), patches.reshape(-1, n_examples * n_blocks))
    y = fusion_barrier(fusion_barrier(y).reshape(n_out, block, -1).swapaxes(1, 2))
    return y.reshape(n_out, n_examples, -1)[..., :n_times]
