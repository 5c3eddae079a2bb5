"""The kernels behind the ops' CPU backend."""
