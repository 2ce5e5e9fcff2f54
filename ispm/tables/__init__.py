"""Reading tables, keeping each cell's file, row and column for messages."""
