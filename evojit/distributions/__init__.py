"""The parts of an evolution strategy, on flat arrays."""
