"""The smoothed map of either model: the trend times the fitted clustering."""
