"""The settings and the state that CatCMA, CatCMAwM and ICatCMA have in common.

The Gaussian's *coordinates* are those of an `Encoding`, which stand for the continuous variables, followed by
one for each integer variable. A sample has the coordinates v = m + sigma A L z, where z are its standard
normal numbers, or *normals*. The *pending* samples are those of the last ask.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from flax import struct
from jax.typing import ArrayLike

from evojit.distributions import categorical, gaussian, integer
from evojit.space import Layout, Point, Start
from evojit.space.start import LeastDeviations
from evojit.strategies.cma.branching import Block
from evojit.strategies.cma.selection import Selection
from evojit.strategies.cma.stopping import CmaProgress
from evojit.strategies.incumbent import Incumbent


class Frame(NamedTuple):
    """The arrays that an encoding keeps from the start. A field that it does not need is None."""

    shoulder: jax.Array | None = None  # (n_continuous,), see evojit.space.folding
    origin: jax.Array | None = None  # (n_continuous,), to which the output of a user's map is added


class Encoding(NamedTuple):
    """How some coordinates v of the Gaussian stand for the continuous variables x.

    Attributes:
        size: the number of those coordinates.
        widest: for each of them, the deviation beyond which its samples carry no more signal.
        init: `(key, start) -> (mean, deviation, frame)`.
        decode: `(frame, v, c) -> x`, for one sample with the categories c.
        encode: `(frame, x, c, near) -> v`. Of all v that stand for x, it returns the nearest to `near`.
        is_tiled: whether coordinate i moves only the variable i mod n_continuous.
    """

    size: int
    widest: Any
    init: Callable[[jax.Array, Start], tuple[jax.Array, jax.Array, Frame]]
    decode: Callable[[Frame, jax.Array, jax.Array], jax.Array]
    encode: Callable[[Frame, jax.Array, jax.Array, jax.Array], jax.Array]
    is_tiled: bool = True


class CmaRecipe(NamedTuple):
    """The settings of one of the evolution strategies. They stay the same throughout a search."""

    layout: Layout
    population_size: int
    encoding: Encoding
    selection: Selection
    rates: gaussian.Rates | None  # the constants of CMA-ES; None if there is no Gaussian
    is_diagonal: bool
    category_margin: Any  # q_min, (n_categorical,)
    integer_margin: ArrayLike = 0.0  # alpha
    adapts_category_step: bool = True  # False in CatCMA's ablation
    centres_integers: bool = True  # the argument `centering`
    caps_mutation_rates: bool = True  # the argument `mutation_caps`
    adapts_learning_rates: bool = False  # the argument `adapt_learning_rates`
    blocks: tuple[Block, ...] = ()  # the parts of the Gaussian, in a space with a Choice
    least_deviations: LeastDeviations | None = None  # the argument `min_sigma`


class InjectionInbox(NamedTuple):
    """The points that were told one by one, and do not yet make a generation; see `injection.py`."""

    # (population, columns). A row holds v, the longest step allowed, the categories, the value and the
    # constraints of one point.
    rows: jax.Array
    size: jax.Array  # the number of rows in use


class CmaSearch(struct.PyTreeNode):
    """The state of one of the evolution strategies. A part whose variables the space lacks is None."""

    gaussian: gaussian.Gaussian | None
    frame: Frame
    margin: integer.Margin | None
    categories: categorical.Categories | None
    selection: Any  # the state of the recipe's `Selection`
    normals: jax.Array  # z of the pending samples, (population, n) in float32
    pending: Point
    incumbent: Incumbent
    progress: CmaProgress
    inbox: InjectionInbox
    # The adapted `LearningRates`, not to be confused with the recipe's constant `rates`. It is a tuple with
    # one for each block if there are blocks, and None without `adapt_learning_rates`.
    rates: Any
    course: Any = None  # the `Course` of the search in `mirrored.py`, which alone has one
