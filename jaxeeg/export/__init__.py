"""Decoders as ONNX models, for ``jaxeeg export``."""
