"""The model of which type an event is."""
