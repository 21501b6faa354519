"""The closure on weighted nodes that move as agents do."""
