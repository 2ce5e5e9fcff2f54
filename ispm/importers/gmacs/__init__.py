"""The importer for GMACS, in which Alaska's crab stocks are assessed."""
