"""What exists only because of JAX or XLA. Each work-around gives its reason and the version that needs it."""
