"""Polygons laid over the cells of a grid, and cells joined into polygons."""
