"""Random fields and point processes."""
