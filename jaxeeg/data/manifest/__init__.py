"""A user's own recordings, labelled by a CSV table."""
