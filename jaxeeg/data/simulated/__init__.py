"""Simulated EEG, written in each dataset's own file layout and read by its own reader."""
