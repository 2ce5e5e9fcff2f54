"""Studies of a fit: whether it can be trusted, and what its answer turns on."""
