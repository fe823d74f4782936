"""How a sample of the Gaussian becomes the continuous variables of a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from evojit.distributions import arrays
from evojit.space import Layout, Start, float_dtype
from evojit.space.folding import fold, shoulder_for, unfold


class Frame(NamedTuple):
    """What an encoding keeps from the start. A field that it does not need is None."""

    shoulder: jax.Array | None = None  # (n_continuous,), see evojit.space.folding
    origin: jax.Array | None = None  # (n_continuous,)


class Encoding(NamedTuple):
    """`size` Gaussian coordinates that stand for the continuous variables.

    init(key, start) -> (mean, deviation, Frame)
    decode(frame, v, c) -> x, for one sample
    """

    size: int
    widest: np.ndarray  # (size,), the deviation beyond which a coordinate's samples carry no more signal
    init: Callable[[jax.Array, Start], tuple[jax.Array, jax.Array, Frame]]
    decode: Callable[[Frame, jax.Array, jax.Array], jax.Array]


def direct(layout: Layout) -> Encoding:
    """One coordinate for each variable, folded into its bounds."""
    reals = layout.reals
    is_open = not np.isfinite(reals).any()

    def init(key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
        if is_open:
            return start.x, start.x_deviation, Frame()
        shoulder = shoulder_for(reals, start.x_deviation)
        return unfold(reals, shoulder, start.x), start.x_deviation, Frame(shoulder)

    def decode(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        return v if frame.shoulder is None else fold(reals, frame.shoulder, v)

    return Encoding(layout.n_continuous, (reals.high - reals.low) / 2, init, decode)


def affine(layout: Layout) -> Encoding:
    """ICatCMA's hyper-representation: the coordinates are b and V of x = V c + b, and V starts at zero."""
    plain, n, rows = direct(layout), layout.n_continuous, n_indicators(layout) + 1

    def init(key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
        mean, deviation, frame = plain.init(key, start)
        return jnp.pad(mean, (0, (rows - 1) * n)), jnp.tile(deviation, rows), frame

    def decode(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        return plain.decode(frame, v[:n] + arrays.matmul(_indicators(layout, c), v[n:].reshape(-1, n)), c)

    return Encoding(rows * n, np.tile(plain.widest, rows), init, decode)


def mapped(layout: Layout, module: Any) -> Encoding:
    """The coordinates are the parameters of a user's map, whose output is added to the starting mean."""
    plain, inputs = direct(layout), jnp.zeros(n_indicators(layout), float_dtype())
    shapes = jax.eval_shape(module.init, jax.random.key(0), inputs)
    output = jax.eval_shape(module.apply, shapes, inputs)
    if getattr(output, "shape", None) != (layout.n_continuous,):
        raise ValueError(
            f"the hyper-representation must map {inputs.size} indicators to shape ({layout.n_continuous},), "
            f"one number for each continuous variable, but it returns {getattr(output, 'shape', output)}"
        )
    example, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, float_dtype()), shapes))
    if example.size == 0:
        raise ValueError("the hyper-representation has no parameters to search")

    def init(key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
        origin, deviation, frame = plain.init(key, start)
        mean = ravel_pytree(module.init(key, inputs))[0].astype(origin.dtype)
        return mean, jnp.full_like(mean, deviation.mean()), frame._replace(origin=origin)

    def decode(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        assert frame.origin is not None
        shift = module.apply(unravel(v), _indicators(layout, c)).astype(v.dtype)
        return plain.decode(frame, frame.origin + jnp.nan_to_num(shift), c)

    return Encoding(example.size, np.full(example.size, np.inf), init, decode)


def n_indicators(layout: Layout) -> int:
    """A variable with K categories feeds a map K - 1 indicators, so a binary one feeds it its own value."""
    return int((layout.sizes - 1).sum())


def _indicators(layout: Layout, c: jax.Array) -> jax.Array:
    variable, category = np.nonzero(np.arange(1, layout.max_categories) < layout.sizes[:, None])
    return (c[variable] == (category + 1).astype(np.int32)).astype(float_dtype())
