"""Groups of options that several commands take, and the objects that they stand for."""
