"""The papers' analyses of a finished run, as tables and figures."""
