"""Draw parameters, and the deviations of future years."""
