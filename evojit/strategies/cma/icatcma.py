"""ICatCMA (Akimoto, Gao, Ng, Morinaga, GECCO 2025): categories that interact with the continuous variables.

It is CatCMA with two devices:

- *Hyper-representation.* The Gaussian searches the l parameters w of a map, and a sample is evaluated at
  x = phi_w(c). The paper's map is x = V c + b.
- *Warm start.* For the first T_freeze = A 100 l / lambda generations, a whole population shares one uniformly
  drawn c, and q stays as it is. So the Gaussian learns what suits all categories before any is preferred.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from evojit._jax import arrays
from evojit._jax.batching import select
from evojit.space import Layout, Point, Space, Start, float_dtype
from evojit.strategies.base import Kernel, Strategy, searchable, to_strategy
from evojit.strategies.cma import catcma, family, settings, stopping
from evojit.strategies.cma.records import CmaRecipe, CmaSearch, Encoding, Frame

# An adaptive warm start ends when the step size has shrunk to this share of its largest value so far.
_CONVERGED = 1e-7
# It also ends when the step size has reached no milestone for `_WINDOW` l / lambda generations, which is half
# of the paper's warm start.
_WINDOW = 250.0
_SOLVER_STEPS = 8  # The conjugate gradients of `encode` take at most so many. The paper's map needs one.


class WarmSearch(struct.PyTreeNode):
    """A search, and the state of its warm start."""

    search: CmaSearch
    frozen: jax.Array  # whether the warm start is still going on
    generation: jax.Array  # the number of generations of the warm start so far
    largest: jax.Array  # the largest log step size so far
    milestone: jax.Array  # the log step size when it last halved or reached a new maximum
    since_milestone: jax.Array  # the number of generations since then


@settings.cma_factory
def icatcma(
    space: Space,
    warm_start: bool = True,
    hyper_representation: Any = True,
    freeze_generations: ArrayLike | str | None = None,
    *,
    freeze_factor: ArrayLike = 5.0,
    population_size: int | None = None,
    n_constraints: int = 0,
    margin: str | ArrayLike = "recommended",
    covariance: str = "full",
    constraint_handling: str = "lagrangian",
    min_sigma: Any = None,
    rates: Mapping[str, ArrayLike] | None = None,
) -> Strategy:
    """Search by CatCMA where the categories decide which reals matter, or where their optimum lies.

    Akimoto, Gao, Ng, Morinaga, GECCO 2025. The warm start and the hyper-representation can each be used
    without the other.

    Args:
        space: a pytree of `Real` and `Categorical` variables. Either kind may be absent.
        warm_start: whether to begin with a phase in which all samples of a generation share one random
            choice of categories, and only the Gaussian is updated.
        hyper_representation: whether to search the l parameters of a map from the categories to the
            continuous variables. True gives the map x = V c + b, where c holds K - 1 indicators for each
            variable of K categories. For a map of your own, pass a Flax module or any object with
            `init(key, c)` and `apply(parameters, c)`. It must return one number for each continuous
            variable, which is added to the starting mean. `sigma` is the starting deviation of each
            parameter of the map.
        freeze_generations: the length of the warm start, which may be traced. None gives the paper's
            A 100 l / lambda. "adaptive" ends it when the Gaussian has converged or stopped making progress.
        freeze_factor: the A of that formula, which may be traced.
        population_size, n_constraints, margin, covariance, constraint_handling, rates: as for `catcma`.
        min_sigma: as for `catcma`. Like `sigma`, it applies to each parameter of the map.

    >>> import evojit
    >>> space = {"x": evojit.Real(shape=5), "c": evojit.Categorical(2, shape=5)}
    >>> evojit.icatcma(space).population_size  # for l = 30
    14
    """
    layout = searchable(space)
    settings.reject_integers("icatcma", layout)
    has_both_kinds = layout.n_continuous > 0 and layout.n_categorical > 0
    recipe = settings.base_recipe(
        layout,
        _encoding(layout, hyper_representation if has_both_kinds else False, covariance),
        population_size=population_size,
        n_constraints=n_constraints,
        constraint_handling=constraint_handling,
        covariance=covariance,
        active=False,
        min_sigma=min_sigma,
        rates=rates,
    )
    recipe = recipe._replace(category_margin=settings.category_margin(layout, recipe.population_size, margin))
    is_adaptive = isinstance(freeze_generations, str) and freeze_generations == "adaptive"
    generations = None
    if freeze_generations is None:
        factor = settings.real_setting("freeze_factor", freeze_factor, 0.0, 1e6)
        generations = factor * 100 * recipe.encoding.size / recipe.population_size
    elif not is_adaptive:
        generations = settings.real_setting(
            'freeze_generations, if not "adaptive",', freeze_generations, 0, 2e9
        )

    switches = {"warm_start": warm_start, "hyper_representation": bool(hyper_representation)}
    name = settings.kernel_name("icatcma", recipe, **switches, fixed_freeze=not is_adaptive)
    if warm_start and has_both_kinds:
        return to_strategy(_with_warm_start(name, recipe, generations))
    return to_strategy(family.kernel(name, recipe, catcma.sample, catcma.update))


def _encoding(layout: Layout, representation: Any, covariance: str) -> Encoding:
    """Return the encoding that the argument `hyper_representation` asks for."""
    if hasattr(representation, "init") and hasattr(representation, "apply"):
        return _mapped(layout, representation)
    if representation not in (True, False):
        raise TypeError(
            "hyper_representation must be True, False, or a map with init(key, c) and apply(parameters, c) "
            f"such as a Flax module, but it is {representation!r}"
        )
    if not representation:
        return family.direct(layout)
    settings.check_dimension(layout.n_continuous * (_n_indicators(layout) + 1), covariance)
    return _affine(layout)


def _affine(layout: Layout) -> Encoding:
    """Return the encoding whose coordinates are b and then V of x = V c + b. V starts at zero."""
    plain = family.direct(layout)
    n = layout.n_continuous
    rows = _n_indicators(layout) + 1  # of n coordinates each: one for b, and one for each indicator

    def init(key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
        mean, deviation, frame = plain.init(key, start)
        return jnp.pad(mean, (0, (rows - 1) * n)), jnp.tile(deviation, rows), frame

    def apply(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        return v[:n] + arrays.matmul(_indicators(layout, c), v[n:].reshape(-1, n))

    widest = arrays.module_of(plain.widest).tile(plain.widest, rows)
    return _through_map(plain, widest, init, apply)


def _mapped(layout: Layout, module: Any) -> Encoding:
    """Return the encoding whose coordinates are the parameters of a user's map.

    The map's output is added to the starting mean.
    """
    plain = family.direct(layout)
    inputs = jnp.zeros(_n_indicators(layout), float_dtype())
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

    def apply(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        assert frame.origin is not None
        return frame.origin + jnp.nan_to_num(module.apply(unravel(v), _indicators(layout, c)).astype(v.dtype))

    return _through_map(plain, np.full(example.size, np.inf), init, apply)._replace(is_tiled=False)


def _through_map(plain: Encoding, widest: Any, init: Any, apply: Any) -> Encoding:
    """Return the encoding x = fold(apply(frame, v, c)).

    Many v stand for one x. `encode` finds the nearest by one Gauss-Newton step, where J is the map's
    Jacobian at `near`:

        v = near + J^T (J J^T)^-1 (unfold(x) - apply(frame, near, c))
    """

    def decode(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        return plain.decode(frame, apply(frame, v, c), c)

    def encode(frame: Frame, x: jax.Array, c: jax.Array, near: jax.Array) -> jax.Array:
        output, forward = jax.linearize(lambda v: apply(frame, v, c), near)
        backward = jax.linear_transpose(forward, near)
        missing = plain.encode(frame, x, c, output) - output

        def times_gram_matrix(u: jax.Array) -> jax.Array:
            return forward(*backward(u))

        weights, _ = jax.scipy.sparse.linalg.cg(times_gram_matrix, missing, maxiter=_SOLVER_STEPS)
        return near + jnp.nan_to_num(backward(weights)[0], posinf=0.0, neginf=0.0)

    return Encoding(widest.size, widest, init, decode, encode)


def _n_indicators(layout: Layout) -> int:
    """Return the number of a map's inputs. A variable of K categories has K - 1, so a binary one has one."""
    return int((layout.sizes - 1).sum())


def _indicators(layout: Layout, c: jax.Array) -> jax.Array:
    """Return a map's inputs: for each category but the first of each variable, 1 if c has it and else 0."""
    variable, category = np.nonzero(np.arange(1, layout.max_categories) < layout.sizes[:, None])
    c = layout.where_active(c, c, np.int32(0), "c")
    return (c[variable] == (category + 1).astype(np.int32)).astype(float_dtype())


def _with_warm_start(name: str, recipe: CmaRecipe, generations: ArrayLike | None) -> Kernel:
    """Return the kernel that freezes the categories for so many generations. None makes that adaptive."""
    plain = family.kernel(name, recipe, catcma.sample, catcma.update)
    window = math.ceil(_WINDOW * recipe.encoding.size / recipe.population_size)

    def init(key: jax.Array, start: Start) -> WarmSearch:
        frozen = jnp.asarray(generations is None or jnp.asarray(generations) >= 1).astype(bool)
        count = jnp.zeros((), jnp.int32)
        log_size = jnp.zeros((), float_dtype())
        search = plain.init(key, start)
        return WarmSearch(search, frozen, count, largest=log_size, milestone=log_size, since_milestone=count)

    def ask(key: jax.Array, warm: WarmSearch) -> tuple[Point, WarmSearch]:
        # The shared categories are drawn uniformly, whatever probabilities the user began with. Otherwise the
        # step size would follow a favoured category, and collapse before the others had been fitted.
        uniforms = family.draw_uniforms(key, warm.search)[:1]
        shared = (uniforms * recipe.layout.sizes[None].astype(np.float32)).astype(jnp.int32)
        c = jnp.where(warm.frozen, shared, catcma.sample_categories(recipe, key, warm.search))
        search = catcma.sample_numbers(recipe, key, warm.search, c)
        return search.pending, warm.replace(search=search)

    def tell(warm: WarmSearch, values: jax.Array, constraints: jax.Array) -> WarmSearch:
        return after_generation(warm, plain.tell(warm.search, values, constraints))

    def learn(warm: WarmSearch, *trial: Any) -> WarmSearch:
        assert plain.learn is not None
        search = plain.learn(warm.search, *trial)
        categories = select(warm.frozen, warm.search.categories, search.categories)
        within_generation = warm.replace(search=search.replace(categories=categories))
        has_ended_generation = search.inbox.size == 0
        return select(has_ended_generation, after_generation(warm, search), within_generation)

    def after_generation(warm: WarmSearch, search: CmaSearch) -> WarmSearch:
        """Take over the updated search. While frozen, its categories stay put and it cannot converge."""
        if_frozen = search.replace(categories=warm.search.categories, progress=stopping.init())
        warm = warm.replace(
            search=select(warm.frozen, if_frozen, search),
            generation=warm.generation + warm.frozen.astype(jnp.int32),
        )
        if generations is not None:
            return warm.replace(frozen=(warm.generation + 1).astype(float_dtype()) <= generations)
        return _thaw_when_done(warm, window)

    return plain._replace(
        init=init,
        ask=ask,
        tell=tell,
        learn=learn,
        best=lambda warm: plain.best(warm.search),
        should_stop=lambda warm: plain.should_stop(warm.search),
        diagnostics=lambda warm: plain.diagnostics(warm.search) | {"frozen": warm.frozen},
        centre=lambda warm: family.centre(recipe, warm.search),
        redirection=None if plain.redirection is None else plain.redirection.within("search"),
        adopt=None,  # Only the engines of `auto` adopt another engine's best point.
        recategorise=None,  # The warm start already holds the categories while the numbers are fitted.
    )


def _thaw_when_done(warm: WarmSearch, window: int) -> WarmSearch:
    """End the warm start once the Gaussian has converged, or has kept its size for a whole window."""
    assert warm.search.gaussian is not None
    size = jnp.log(warm.search.gaussian.step_size.max())
    largest = jnp.maximum(warm.largest, size)
    has_moved = (size < warm.milestone - math.log(2)) | (size > warm.largest)
    since_milestone = jnp.where(has_moved, 0, warm.since_milestone + 1)
    is_done = (size < largest + math.log(_CONVERGED)) | (since_milestone >= window)
    return warm.replace(
        frozen=warm.frozen & ~is_done,
        largest=largest,
        milestone=jnp.where(has_moved, size, warm.milestone),
        since_milestone=since_milestone,
    )
