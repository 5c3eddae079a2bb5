"""Decoding a signal while it arrives, from Lab Streaming Layer or from a replayed recording."""
