"""Build the objective: data sets and their likelihoods, and penalties."""
