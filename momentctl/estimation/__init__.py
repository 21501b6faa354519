"""From measurements to a model's state."""
