"""What every method is built on: its settings, its input records and its result."""
