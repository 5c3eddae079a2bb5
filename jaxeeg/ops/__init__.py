"""Convolution, pooling and normalisation, each in a CPU form and an accelerator form.

There are two layouts, each leading with the axes that its matmuls mix, so that no transpose comes
between them:

- feature maps, (rows, columns, batch, time, channels), for wide networks that convolve in space;
- frames, (time, batch, rows, columns, channels), for narrow ones that convolve in time as well.
"""
