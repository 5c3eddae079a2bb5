"""ONNX Runtime must not report its use over the network."""

import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
