"""For those who write code: scikit-learn estimators, and the sweep for any Flax module."""
