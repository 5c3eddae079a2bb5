"""The papers' analyses of a completed run, which need its data and its models."""
