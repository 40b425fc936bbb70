"""The two regressions as scikit-learn estimators."""
