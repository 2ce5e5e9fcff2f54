"""From a spec and its tables to a validated `Model`. Nothing here compiles."""
