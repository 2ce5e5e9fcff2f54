"""How the stock changes: a file for each process, the year, and the equilibrium. Pure JAX."""
