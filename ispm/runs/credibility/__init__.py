"""Judge a fit from its own results, as a reviewer would."""
