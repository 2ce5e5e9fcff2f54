"""Tag loss, reporting, movement and mortality, from mark-recapture data."""
