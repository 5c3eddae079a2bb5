"""The cascade and parallel 3D CNN of Zhang et al. (Neural Networks, 2021), Table 1."""

from functools import partial

import flax.linen as nn
import jax

from jaxeeg.models.layers import ConvNorm, Mode, batch_norm, dense
from jaxeeg.models.module import GridModule, receptive_field
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.time_major import as_frames, flatten, join
from jaxeeg.ops.time_major_conv import Triple
from jaxeeg.signal.grid import SHIN_GRID, Cells


class Block(nn.Module):
    """A strided transition, then two branches of two size-keeping convolutions, concatenated."""

    width: int
    size: Triple
    stride: Triple
    branches: tuple[Triple, Triple]
    backend: Backend
    cells: Cells | None = None

    @nn.compact
    def __call__(self, x: jax.Array, mode: Mode) -> jax.Array:
        # On the 9x9 grid the strides fit exactly. On others, zeros at the far edge make them fit,
        # or the electrodes there would never be read.
        shape = (len(self.cells), len(self.cells[0])) if self.cells else x.shape[2:4]
        sides = zip(shape, self.size[1:], self.stride[1:], strict=True)
        to_fit = ((0, 0), *((0, max(k - n, (k - n) % s)) for n, k, s in sides))
        layer = partial(ConvNorm, self.width, backend=self.backend, glorot=True, relu=True)
        transition = partial(layer, stride=self.stride, padding=to_fit, cells=self.cells)
        x = transition(self.size, name="transition")(x, mode)
        branches = []
        for name, size in zip(("small", "large"), self.branches, strict=True):
            y, same = x, tuple(((k - 1) // 2, k // 2) for k in size)
            for i in range(2):
                y = layer(size, padding=same, name=f"{name}{i}")(y, mode)
            branches.append(y)
        return join(branches)


class Cascade3D(GridModule, kw_only=True):
    """Three blocks of parallel 3D convolutions, from (batch, channels, times) to logits.

    Kernels and strides are (time, rows, columns). The output has shape (batch, n_classes).

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        ch_names: The input's electrodes, which are laid out on a 9x9 grid.
        n_filters: The channels of every convolution in each block.
        transition_kernels: The kernel of each block's first convolution.
        transition_strides: That convolution's stride.
        branch_kernels: The kernel in each of a block's two branches. The paper's table has lost
            the second; the default comes closest to its count of parameters.
        n_hidden: The units of each hidden layer.

    Example:
        >>> Cascade3D(ch_names=["C3", "Cz", "C4"], n_filters=(8, 8, 16)).min_times
        29
    """

    LAYOUT = SHIN_GRID
    n_filters: tuple[int, int, int] = (16, 16, 32)
    transition_kernels: tuple[Triple, Triple, Triple] = ((5, 3, 3), (3, 2, 2), (3, 2, 2))
    transition_strides: tuple[Triple, Triple, Triple] = ((4, 2, 2), (2, 2, 2), (2, 2, 2))
    branch_kernels: tuple[Triple, Triple] = ((3, 2, 2), (5, 3, 3))
    n_hidden: tuple[int, ...] = (32, 32)

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        cells, x = self.cells_for(x), as_frames(x)
        blocks = zip(self.n_filters, self.transition_kernels, self.transition_strides, strict=True)
        for i, sizes in enumerate(blocks, 1):
            grid = cells if i == 1 else None
            x = Block(*sizes, self.branch_kernels, self.backend, grid, name=f"block{i}")(x, mode)
        x = flatten(x)
        for i, width in enumerate(self.n_hidden, 1):
            one_frame = dense(x, width, f"dense{i}", glorot=True)[None, :, None, None]
            x = nn.relu(flatten(batch_norm(one_frame, mode, f"norm{i}")))
        return dense(x, self.n_classes, "classifier", glorot=True)

    @property
    def min_times(self) -> int:
        pairs = zip(self.transition_kernels, self.transition_strides, strict=True)
        return receptive_field(*((size[0], stride[0]) for size, stride in pairs))
