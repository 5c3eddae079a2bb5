"""Convolution, pooling and normalisation, each in a CPU form and an accelerator form.

Feature maps are (rows, columns, batch, time, channels) throughout. With the grid's cells leading,
mixing cells and mixing channels are both plain matmuls, with no transpose between them.
"""
