"""Readers of file formats: recordings, their events, MATLAB files and CSV tables."""
