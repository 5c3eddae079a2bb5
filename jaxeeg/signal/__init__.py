"""Filters, electrode grids and windows."""
