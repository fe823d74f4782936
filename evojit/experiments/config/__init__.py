"""Turns a TOML file, or the arguments of `compare`, into the checked cells of an experiment."""
