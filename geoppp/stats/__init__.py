"""The estimators. They take arrays and give arrays, and know nothing of files or of GIS."""
