"""The algorithms, each put together from the parts in `evojit.distributions`."""
