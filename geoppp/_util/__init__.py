"""What every layer uses: errors, notes and their wording, limits, progress and threads."""
