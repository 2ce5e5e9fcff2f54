"""Reference points, from the stock at equilibrium."""
