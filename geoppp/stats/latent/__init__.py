"""A Gaussian random field behind the events, and what they say of it."""
