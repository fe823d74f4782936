"""Five problems of bbopt/CatMADS_prototype without constraints. Each maps c, z (as floats) and x to a value.

In each the categories set a number s, which enters a classical test function.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, log, pi, sin, sqrt

from evojit.problems.catsuite.cases import case, cell
from evojit.problems.hartmann import CENTRES, hartmann6

# In these tables c[1] picks the row and c[0] the column, as in the source.
_CAMEL_S = [
    [0.80, 1.10, 0.95, 1.20],
    [1.05, 0.85, 1.25, 0.90],
    [0.92, 1.18, 1.00, 0.88],
    [1.15, 0.98, 0.87, 1.30],
]
_HARTMANN_S = [
    [0.41, 0.52, 0.59, 0.70, 0.76, 0.79, 0.73, 0.68, 0.61, 0.47],
    [0.50, 0.61, 0.71, 0.81, 0.88, 0.92, 0.87, 0.80, 0.69, 0.57],
    [0.57, 0.69, 0.81, 0.93, 1.01, 1.05, 0.99, 0.91, 0.79, 0.65],
    [0.64, 0.77, 0.89, 1.04, 1.13, 1.18, 1.11, 1.03, 0.91, 0.73],
    [0.71, 0.86, 1.01, 1.16, 1.26, 1.31, 1.24, 1.14, 0.99, 0.81],
    [0.78, 0.95, 1.11, 1.27, 1.38, 1.44, 1.37, 1.26, 1.09, 0.89],
    [0.85, 1.03, 1.21, 1.39, 1.51, 1.57, 1.49, 1.37, 1.21, 0.97],
    [0.92, 1.12, 1.31, 1.50, 1.63, 1.70, 1.62, 1.49, 1.29, 1.05],
    [0.99, 1.20, 1.41, 1.62, 1.76, 1.83, 1.74, 1.60, 1.39, 1.13],
    [1.06, 1.29, 1.51, 1.73, 1.88, 1.96, 1.87, 1.72, 1.49, 1.21],
]


def camel(c: Array, z: Array, x: Array) -> Array:
    """The six-hump camel in x0 and x1, scaled by two categories and the integers, and coupled to a bowl."""
    x0, x1, x2, x3 = x
    offset0 = z[0] - 5
    offset1 = z[1] - 4
    s = cell(c[1::-1], _CAMEL_S) * (1 + 0.03 * offset0 + 0.02 * offset1)

    humps = 4 * x0**2 - 2.1 * x0**4 + x0**6 / 3 + x0 * x1 - 4 * x1**2 + 4 * x1**4
    bowl = 0.2 * (x2**2 + (x3 - 1) ** 2)
    coupling = 0.05 * (x2 * x0 + x3 * x1) ** 2
    tilt = 0.01 * offset0 * offset1 * (x2 + x3)
    kink = abs(x2 - 0.5)
    penalty = case(
        c[2],
        kink + 0.05,
        1.05 * kink + 0.05,
        0.95 * kink + 0.06,
        0.7 + 0.3 * exp(-0.5 * (x2 + 2)),
        1 + 0.4 * exp(-0.8 * (x2 + 1)),
    )
    return s * humps + bowl + coupling + tilt + 0.1 * penalty


def evd61(c: Array, z: Array, x: Array) -> Array:
    """EVD-61, with one variable of 51 categories: s rises along the even ones and falls along the odd."""
    x0, x1, x2, x3, x4, x5 = x
    category = c[0]
    s = jnp.where(category % 2 == 0, 0.2 + 0.12 * category, 0.5 - 0.09 * category)

    quadratic = (1 + 0.15 * s) * x0**2 + (1 + 0.1 * abs(s)) * x4**2 + 0.02 * s * x1 * x5
    phase = abs(x2 * s + x3)
    damping = 1 - phase / (4 + 4 * phase)
    peak = (2 - s / 4) * x0 / (1 + (x1 * s) ** 2)
    wave = 0.6 * (1 + 0.08 * s**2) * cos(0.6 * x5 + 1.1 * s)
    return quadratic - peak * damping - wave


def hartmann(c: Array, z: Array, x: Array) -> Array:
    """Hartmann's function of the first six reals, plus a wave in the seventh, scaled by the categories."""
    centres = CENTRES.copy()
    centres[2, 1] = 0.1415  # as in the source; the usual function has 0.1451
    s = cell(c[::-1], _HARTMANN_S)

    wells = (1 + 0.02 * z[0]) * hartmann6(x[:6], centres)
    wave = 0.1 * sin(4 * pi * x[6] + 2 * pi * z[0] / 17)
    return s * (wave + wells)


def oet5(c: Array, z: Array, x: Array) -> Array:
    """OET5, with one variable of 21 categories: s is linear in x2 for the first ten, and else quadratic."""
    x0, x1, x2 = x
    category = c[0]
    above_bound = x2 + 25
    linear_s = 0.1 + (category - 2) * above_bound / 5000
    quadratic_s = 0.2 + 0.08 * (above_bound / 10 + 0.3 * (category - 10)) ** 2
    s = jnp.where(category < 10, linear_s, quadratic_s)

    product = z[1] * abs(x0)
    gap = product / (1 + abs(product)) - sqrt(s) / (1 + sqrt(s))
    numerator = (x0 * s**2 / 2 + x1 * s * z[0]) ** 2
    denominator = 1 + (x0 * s**2 + x1 * s * abs(z[0])) ** 2
    amplitude = 0.06 + numerator / denominator + 0.015 * cos(2 * pi * x2 + 0.7 * s)
    ripple = 1 + 0.15 * cos(2 * pi * x2 + 3 * s)
    return gap * amplitude * ripple


def shekel(c: Array, z: Array, x: Array) -> Array:
    """Four of Shekel's terms. In term i the integer z_i is the centre, and the category c_i sets s_i."""
    x0, x1, _, _, x4, x5 = x

    def bowl(centre0: float, centre1: float) -> Array:
        return 1 + (x0 - centre0) ** 2 + (x1 - centre1) ** 2

    s_by_term_and_category = [
        [
            0.35 + 0.1 * log(bowl(3, 7)),
            0.3 + 0.06 * abs(x0 - 5) + 0.04 * abs(x1 - 2),
            0.55 + 0.8 / bowl(8, 1),
        ],
        [
            0.3 + 0.06 * abs(x0 - 2) + 0.05 * abs(x1 - 6),
            0.55 + 0.85 / bowl(1, 9),
            0.33 + 0.1 * log(bowl(6, 4)),
        ],
        [
            0.55 + 0.75 / bowl(4, 4),
            0.34 + 0.1 * log(bowl(9, 2)),
            0.28 + 0.07 * abs(x0 - 7) + 0.03 * abs(x1 - 5),
        ],
        [
            0.33 + 0.1 * log(bowl(2, 1)),
            0.55 + 0.9 / bowl(7, 8),
            0.29 + 0.06 * abs(x0 - 4) + 0.05 * abs(x1 - 7),
        ],
    ]
    s = jnp.array(s_by_term_and_category)[np.arange(4), c]

    distances = (x0 - z) ** 2 + (x1 - z) ** 2 + 0.08 * (x4 - 0.7 * z) ** 2 + 0.06 * (x5 - 0.4 * z) ** 2
    ridge = 0.05 * abs(x0 - x1 + 0.4 * x4 - 0.3 * x5)
    peaks = 1 / (s + distances + ridge)
    gaps = abs(x[:4] - z)
    cusps = 0.12 * gaps + 0.04 * sqrt(gaps)
    waves = 0.06 * (1 + 0.3 * s) * cos(pi / 5 * (x4 + x5) + 0.4 * z)
    coupling = 0.03 * abs(x4 - x5) + 0.02 * abs(x0 * x1 - x4 * x5)
    return jnp.sum(peaks + cusps + waves) + coupling
