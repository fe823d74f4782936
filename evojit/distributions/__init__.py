"""The distributions that an evolution strategy samples and updates, on flat arrays."""
