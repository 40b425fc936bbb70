"""One fit for each year, district or other group."""
