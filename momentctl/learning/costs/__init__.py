"""How badly given values explain the recordings: the likelihood, the error of forecasts, and the laws in both."""
