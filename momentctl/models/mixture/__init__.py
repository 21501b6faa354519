"""The closure on weighted Gaussians."""
