"""Build the population model: parameters, events, fleets, the initial state and outputs."""
