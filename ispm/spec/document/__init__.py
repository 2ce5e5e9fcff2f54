"""Read a spec: TOML, `extends` and overrides, its schema, and the tables that it names."""
