"""Events and their window, together in the working CRS."""
