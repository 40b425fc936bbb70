"""The kinds of covariate, and their values at any place."""
