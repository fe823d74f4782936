"""Adapters for other libraries. Each needs its optional extra and loads only when imported."""
