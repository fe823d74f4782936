"""Five problems of bbopt/CatMADS_prototype with constraints.

Each maps c, z (as floats) and x to (value, g), feasible where g <= 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, log, pi, sin

from evojit.problems.catsuite.cases import case, cell

# In these tables c[1] picks the row and c[0] the column, as in the source.
_CAR_IMPACT_S = [
    [0.45, 0.65, 0.78, 0.87, 0.93, 0.92, 0.89, 0.81, 0.63, 0.44],
    [0.46, 0.66, 0.81, 0.90, 0.96, 0.97, 0.89, 0.80, 0.63, 0.43],
    [0.46, 0.69, 0.83, 0.96, 1.02, 1.01, 0.92, 0.85, 0.69, 0.49],
    [0.52, 0.75, 0.90, 1.02, 1.10, 1.07, 1.03, 0.93, 0.75, 0.54],
    [0.63, 0.84, 0.99, 1.12, 1.19, 1.15, 1.13, 1.01, 0.83, 0.66],
    [0.75, 0.93, 1.12, 1.23, 1.28, 1.29, 1.23, 1.12, 0.97, 0.72],
    [0.87, 1.07, 1.25, 1.34, 1.40, 1.41, 1.37, 1.26, 1.06, 0.86],
    [1.04, 1.21, 1.39, 1.50, 1.57, 1.56, 1.49, 1.39, 1.23, 1.05],
    [1.20, 1.41, 1.57, 1.67, 1.72, 1.70, 1.67, 1.56, 1.43, 1.22],
    [1.42, 1.62, 1.76, 1.87, 1.91, 1.92, 1.84, 1.77, 1.59, 1.39],
]
_ISHIGAMI_S = [
    [0.40, 0.66, 0.91, 1.06, 0.89, 0.61, 0.37],
    [0.56, 0.81, 1.07, 1.26, 1.09, 0.78, 0.52],
    [0.71, 0.97, 1.22, 1.43, 1.24, 0.94, 0.69],
    [0.91, 1.17, 1.43, 1.67, 1.47, 1.14, 0.85],
    [1.12, 1.37, 1.63, 1.92, 1.70, 1.31, 1.03],
    [1.36, 1.61, 1.94, 2.23, 1.96, 1.57, 1.26],
    [1.61, 1.93, 2.24, 2.53, 2.22, 1.82, 1.51],
]


def car_impact(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """The weight of a car under ten limits on a side impact. The categories set a material constant s."""
    x0, x1, x2, x3, x4, x5, x6 = x
    z0, z1 = z
    s = cell(c[::-1], _CAR_IMPACT_S)

    weight = 1.98 + 4.9 * x0 + 6.67 * x1 + 6.98 * x2 + 4.01 * x3 + 1.78 * x4 + 2.73 * z1
    material = 0.6 * s + 0.2 * abs(s - 1.2)
    kinks = 0.12 * abs(x3 - 1) + 0.06 * abs(z0 + 2) + (x0 - 1) ** 2 * abs(x1 - 0.9) / 4
    g = [
        0.16 - x1 * (0.3717 * x3 + 0.00931 * x5) - 0.484 * x2 * s + 0.01343 * z0 * x5,
        (
            -0.059
            - x1 * (0.0159 * x0 + 0.019 * z1)
            + x4 * (0.0144 * x2 + 8.757e-4 * x5)
            + 1.575e-6 * x5 * x6
            + s * (0.08045 * z0 + 0.00139 * x6 - 0.188 * x0)
        ),
        (
            -0.106
            + x4 * (0.00817 - 0.00364 * z0 + 7.715e-4 * x5)
            + x1 * (0.03099 * z0 - 0.018 * z1)
            - 5.354e-4 * z0 * x5
            + s * (0.1418 * x2 - 0.2014 * x0 + 0.00121 * x6)
        ),
        0.42 - 0.061 * x1 - s * (0.163 * x2 + 0.166 * z1) + 0.001232 * x2 * x5 + 0.02 * z1**2,
        -3.02 + 3.818 * x2 - 4.2 * x0 * x1 + 0.0207 * x4 * x5 + s * (6.63 * z0 - 7.7 * z1 + 0.32 * x5),
        (
            1.86
            + 2.95 * x2
            + x5 * (0.1792 - 0.0215 * x4)
            - 5.057 * x0 * x1
            + s * (22 * s - 11.02 * x1 - 9.98 * z1)
        ),
        14.36 - 9.9 * x1 - 12.9 * x0 * s + 0.1107 * x2 * x5,
        -3.38 - x3 / 2 - 0.19 * x1 * x2 + x5 * (0.009325 * z0 - 0.0122 * x3) + 1.91e-4 * x6**2,
        0.68 - x1 * (0.674 * x0 + 1.95 * s) + x5 * (0.02054 * x2 - 0.0198 * x3 + 0.028 * z0),
        0.75 - 0.489 * x2 * z1 - 0.843 * x4 * z0 + s * (0.432 * x5 - 0.0556 * x6) - 7.86e-4 * x6**2,
    ]
    return weight + material + kinks, jnp.stack(g)


def dembo7(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """Dembo's seventh problem. The category picks which of 18 terms is added to the cost."""
    y = dict(enumerate(x, start=1))  # numbered as in the source
    s = case(
        c[0],
        *(0.025 * y[i] / y[i + 5] + 0.975 * y[i] for i in range(1, 6)),
        0.03475 * y[6] / y[7] + y[1] / y[5] * (y[11] * y[12] - y[6] * y[2]),
        y[7] / y[8] + 0.002 * (y[7] - y[2]) * (y[1] * y[8] * y[12] - y[5]),
        y[8] + y[9] + 0.002 * ((y[8] - y[2]) * y[5] * y[8] + (y[3] - y[9]) * y[14]),
        (y[9] + ((y[4] - y[8]) * y[15] + 500 * (y[10] - y[9])) / y[14]) / y[3],
        y[10] / y[4] + ((y[6] / y[4] - 1) * y[16] + 500 * (1 - y[10] / y[4])) / y[15],
        0.9 / y[4] + 0.002 * (1 - y[5] / y[4]) * y[16],
        *(y[i] / y[i + 1] for i in (11, 4, 3, 2, 1, 9, 8)),
    )
    cost = jnp.sum(x[11:] * (1.262626 - 1.23106 * x[:5]))
    g = [
        0.002 * (y[11] - y[12]) - 1,
        y[4] / y[5] - 1.05,
        y[3] / y[4] - 1.05,
        y[8] / y[9] - 1.05,
        y[6] / y[7] - 1.1,
        y[13] - 0.8 * y[14],
        y[2] + y[16] - 8,
    ]
    return cost + 1000 * (s - 1), jnp.stack(g)


def g07(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """G07, in which each of the first six variables is one of two functions of x, picked by a category."""
    x0, x1 = x
    logarithm = log(1 + x0**2 + x1**2)
    exponential = exp((x0 - x1) / 50)
    first = np.array([2, 3.1, 9.8, 5, 3.2, 1.1]) + np.array([1.1, 0.95, 0.85, 0.6, 0.9, 0.55]) * logarithm
    second = (
        np.array([1.4, 2.6, 9.1, 4.6, 2.05, 0.9])
        + np.array([1.8, 1.55, 1.25, 1.05, 1.08, 0.85]) * exponential
    )
    s0, s1, s2, s3, s4, s5 = jnp.where(c == 0, first, second)

    coupled = s0 * (s0 + s1 - 14) + s1 * (s1 - 16)
    separate = (s2 - 10) ** 2 + 4 * (s3 - 5) ** 2 + (s4 - 3) ** 2 + 2 * (s5 - 1) ** 2
    reals = 5 * x0**2 + 7 * (x1 - 11) ** 2
    integers = 2 * (z[0] - 10) ** 2 + (z[1] - 7) ** 2
    g = [
        4 * s0 + 5 * s1 - 3 * x0 + 9 * x1 - 105,
        10 * s0 - 8 * s1 - 17 * x0 + 2 * x1,
        2 * s1 - 8 * s0 + 5 * x0 - 2 * x1**2 - 12,
        3 * (s0 - 2) ** 2 + 4 * (s1 - 3) ** 2 + 2 * s2**2 - 7 * s3 - 220,
        5 * s0**2 + 8 * s1 + (s2 - 6) ** 2 - 2 * s3 - 95,
        s0 * (s0 - 2 * s1) + 2 * (s1 - 2) ** 2 + 14 * s4 - 6 * s5 - 20,
        (s0 - 8) ** 2 / 2 + 2 * (s1 - 4) ** 2 + 3 * s4**2 - s5 - 40,
        6 * s1 - 3 * s0 + 3 * (x0 - 8) ** 2 - 7 * x1**2,
    ]
    return coupled + separate + reals + integers + 45, jnp.stack(g)


def ishigami(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """Ishigami's function of x0 to x2, and two pairs of reals that must each lie in a thin ring."""
    x0, x1, x2, x3, x4, x5, x6 = x
    s = cell(c[::-1], _ISHIGAMI_S)
    amplitude = z[0] / 20
    sine0 = sin(pi * x0)
    sine1 = sin(pi * x1)
    first_square = x3**2 + x4**2
    second_square = x5**2 + x6**2

    classical = sine0 + 7 * sine1**2 + 0.1 * sine0 * (pi * x2) ** 4
    first_pair = first_square - 0.5 + amplitude * sin(4 * (x3 + x4))
    second_pair = (second_square - 1) ** 2 + amplitude * cos(4 * (x5 - x6))
    g = [
        (first_square - 0.35 - s / 4) ** 2 - 0.0064,
        (second_square - 0.55 - 0.15 * s) ** 2 - 0.01,
        (sine0 + sine1 / 2 + x2 / 4 + amplitude - 0.5 - 0.15 * s) ** 2 - 0.0064,
    ]
    return s**2 * classical + s * first_pair + 0.3 * second_pair, jnp.stack(g)


def three_humps(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """The three-hump camel of (a, b), which are x0 and x1 after a distortion that a category picks."""
    x0, x1 = x
    z0, z1 = z
    bend = jnp.where(c[0] < 3, 0.12 * (x0 - 1) ** 2, -0.1 * (x0 + 1) ** 2)
    slope0 = case(c[0], 0.15, 0.1, 0.08, -0.12, -0.09, -0.07)
    kink0 = case(c[0], 0, 0.5, -0.5, 0, 0.5, -0.5)
    a = x0 + bend + slope0 * abs(x0 - kink0)

    growth = jnp.where(c[1] % 2 == 0, 0.9 * exp(0.35 * x1), 0.6 * exp(0.45 * x1))
    slope1 = case(c[1], 0.05, 0.04, 0.06, 0.05, 0.06, 0.05)
    kink1 = case(c[1], 0, 0, 0.4, 0.4, -0.4, -0.4)
    b = growth + slope1 * abs(x1 - kink1)

    humps = 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2
    integer_size = abs(z0) + abs(z1)
    g = [
        10 * (x0 - 1) ** 2 + (x1 + 0.6 * b - 0.54) ** 2 / 0.06 + (z0 + 2 - 2 * abs(a)) ** 2 / 9 - 1,
        10 * (b - a) + integer_size / 2 - 1,
        20 * ((a - 1.15) ** 2 + (b - 0.9) ** 2) + abs(z0 + z1) / 6 - 1,
        (1 / (1 + exp(1.2 * (x1 - x0))) - 0.73) ** 2 + a**2 / 9 + z1**2 / 100 - 0.12,
        abs(x0 - x1 / 10 - 1) + 0.45 * abs(b - 0.9) + 0.1 * abs(a - 1.15) - 0.12,
        5 * ((x1 - 0.4 * a) ** 2 + (x0 + 0.3 * b - 1.27) ** 2) + 0.015 * integer_size - 1,
    ]
    return humps + 0.08 * abs(a) + 0.05 * abs(b - a), jnp.stack(g)
