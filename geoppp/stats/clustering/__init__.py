"""The K function, and pair correlations fitted to it."""
