"""Trained models that outlive their run: saving, loading, predicting and streaming."""
