"""From raw landings, logbooks and measurements to the tables of a spec."""
