"""Growth curves, size-transition matrices and moulting, from tag recaptures."""
