"""The cascade and parallel 3D CNN of Zhang et al. (Neural Networks, 2021), Table 1."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import ConvNorm, batch_norm, dense
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.time_major import as_frames, flatten, join
from jaxeeg.ops.time_major_conv import Triple
from jaxeeg.signal.grid import Cells

MIN_TIMES = 29
"""The shortest window that leaves one sample after the three transitions."""
_BRANCHES = {"small": (3, 2, 2), "large": (5, 3, 3)}
"""Kernels as (time, rows, columns). The paper's table has lost the second; see the docs."""


class Block(nn.Module):
    """A strided transition, then two branches of two size-keeping convolutions, concatenated."""

    width: int
    size: Triple
    stride: Triple
    backend: Backend
    cells: Cells | None = None

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        # On the 9x9 grid the strides fit exactly. On others, zeros at the far edge make them fit,
        # or the electrodes there would never be read.
        shape = (len(self.cells), len(self.cells[0])) if self.cells else x.shape[2:4]
        sides = zip(shape, self.size[1:], self.stride[1:], strict=True)
        to_fit = ((0, 0), *((0, max(k - n, (k - n) % s)) for n, k, s in sides))
        transition = ConvNorm(
            self.width,
            self.size,
            self.backend,
            self.stride,
            to_fit,
            glorot=True,
            cells=self.cells,
            name="transition",
        )
        x = nn.relu(transition(x, mask))
        branches = []
        for name, size in _BRANCHES.items():
            y, same = x, tuple(((k - 1) // 2, k // 2) for k in size)
            for i in range(2):
                layer = ConvNorm(
                    self.width, size, self.backend, padding=same, glorot=True, name=f"{name}{i}"
                )
                y = nn.relu(layer(y, mask))
            branches.append(y)
        return join(branches)


class Cascade3D(nn.Module):
    """(batch, channels, time) to logits."""

    cells: Cells
    n_classes: int = 2
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        x = as_frames(x)
        x = Block(16, (5, 3, 3), (4, 2, 2), self.backend, self.cells, name="block1")(x, mask)
        x = Block(16, (3, 2, 2), (2, 2, 2), self.backend, name="block2")(x, mask)
        x = Block(32, (3, 2, 2), (2, 2, 2), self.backend, name="block3")(x, mask)
        x = flatten(x)
        for i in (1, 2):
            one_frame = dense(x, 32, f"dense{i}", glorot=True)[None, :, None, None]
            x = nn.relu(flatten(batch_norm(one_frame, mask, f"norm{i}")))
        return dense(x, self.n_classes, "classifier", glorot=True)
