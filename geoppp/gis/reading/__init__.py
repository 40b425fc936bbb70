"""Tables turned into layers and events, and the filters on their rows."""
