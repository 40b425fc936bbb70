"""What every layer needs: errors, limits, the grid, number formats, progress and the joblib map."""
