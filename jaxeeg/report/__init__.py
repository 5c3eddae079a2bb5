"""The report of a run. It needs the run folder alone, and neither the data nor the models."""
