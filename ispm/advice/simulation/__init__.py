"""Run replicates as jobs, and summarise them in performance metrics and tables."""
