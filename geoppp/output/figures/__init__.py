"""Drawings on matplotlib axes, for `plot()` and the report alike."""
