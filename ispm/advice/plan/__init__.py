"""Read a plan: its schema, and the zones that it advises on."""
