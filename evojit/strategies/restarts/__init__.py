"""Kernels that run another kernel in episodes."""
