"""A latent Gaussian field behind counts, fitted together with the coefficients of a trend.

`prior` has the field, `likelihood` how counts depend on it, `system` the linear algebra, and `fit`
the estimates and their errors.
"""
