"""Named axes, arrays that broadcast by name, and the formulas that combine them."""
