"""The networks and classical baselines, and their registry."""
