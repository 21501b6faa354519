"""NumPy on symbols: the stand-ins that a law is called with, and what NumPy's functions do to them."""
