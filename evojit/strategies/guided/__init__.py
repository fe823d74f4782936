"""TODO"""

from evojit.strategies.guided.kernel import guided_kernel

__all__ = ["guided_kernel"]
