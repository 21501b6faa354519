"""Arrays to figures. matplotlib is loaded when the first figure is drawn."""
