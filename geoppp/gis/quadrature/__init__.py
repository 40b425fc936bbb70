"""The window cut into the pieces over which an intensity is integrated."""
