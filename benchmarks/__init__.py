"""Throughput against PyTorch, scaling over devices, and profiles."""
