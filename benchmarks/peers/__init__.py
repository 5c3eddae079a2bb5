"""The networks written plainly in PyTorch, as the benchmarks' peers. Nothing here loads JAX."""
