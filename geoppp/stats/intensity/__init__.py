"""The estimating equations of an intensity."""
