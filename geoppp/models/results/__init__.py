"""What every result is made of: text, surfaces, zones, and saving to files."""
