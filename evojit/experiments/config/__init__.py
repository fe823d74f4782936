"""From a TOML file to the checked cells of an experiment."""
