"""Code that exists only because of how JAX or XLA behaves.

Each work-around gives its reason, and the version that needs it.
"""
