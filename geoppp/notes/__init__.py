"""What results say beside their numbers. The TOML files here word every kind of note."""
