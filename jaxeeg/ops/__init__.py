"""Convolution, pooling and normalisation for the networks, right for any size.

An op that takes a ``backend`` has two forms with the same result: XLA's own (``native``), and one
built from the matmul kernels in `jaxeeg.ops.cpu` (``cpu``). A size that those kernels don't cover
takes the native form. The other ops, such as the pools, norms and dropout, have one form for every
device.

There are two main layouts. Each leads with the axes that its matmuls mix, so that no transpose
comes between them:

- A feature map has shape (rows, columns, batch, time, channels). It is for wide networks that
  convolve in space.
- A time-major array has shape (time, batch, rows, columns, channels). It is for narrow networks
  that convolve in time as well.

The ops of MDFNet, SWIM and AADNet have so few channels that their CPU forms put the channels first
and time last.

A frame is the grid of cells at one time step. "SAME" padding keeps a size, as in `jax.lax`: an even
kernel gets one more zero after the data than before it.
"""
