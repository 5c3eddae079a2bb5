"""The one training loop: its recipe, step, devices and checkpoints."""
