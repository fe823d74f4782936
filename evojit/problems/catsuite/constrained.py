"""cat-cstrs-1 to cat-cstrs-16. Each maps c, z (as floats) and x to (value, g), feasible where g <= 0."""

import math

import jax.numpy as jnp
from jax import Array
from jax.numpy import cos, exp, log1p, maximum, pi, sin, sqrt

from evojit.problems.catsuite import unconstrained
from evojit.problems.catsuite.cases import case, cell


def beale(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-1."""
    x0, x1, x2 = x
    g = [
        3 * (x0 - 2) ** 2 + 4 * (x1 - 3) ** 2 + 2 * x2 - 80,
        5 * x0**2 + 8 * x1 + (x2 - 6) ** 2 - 20,
        x0**2 + 2 * (x1 - 2) ** 2 - 2 * x0 * x1 - 6 * x2,
    ]
    return unconstrained.beale(c, z, x), jnp.stack(g)


def augmented_branin(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-2."""
    g0 = (
        case(c[1], z[0], z[1]) / cell(c, [[10, 10], [5, 7.5]]) - cell(c, [[1, 1.5], [1.5, 1.2]]) * x[0] * x[1]
    )
    return unconstrained.branin_core(c, z, x), jnp.stack([g0])


def bukin6(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-3."""
    (z0, z1), (x0, x1, x2, x3) = z, x
    g0 = case(
        c[0],
        1.5 * sin((x0 + x3) / 5) + 0.5 * z0 - 0.1 * x0**2 - 2,
        1.5 * sin((x0 - x3) / 5) + 0.3 * z0 - 0.1 * x3**2 - 2.5,
        exp(0.2 * x0 + 0.1 * x3) + 0.1 * z0 - 4,
    )
    g1 = case(
        c[1],
        1.5 * cos((x1 + x2) / 5) + 0.4 * z1 - 0.2 * x1**2 - 1.5,
        1.5 * cos((x1 - x2) / 5) + 0.6 * z1 - 0.2 * x2**2 - 2,
        log1p((x1 + x2) ** 2) + 0.2 * z1 - 3,
    )
    return unconstrained.bukin6(c, z, x), jnp.stack([g0, g1])


def dembo5(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-4."""
    (z0, z1, z2, z3), (x0, x1, x2, x3) = z, x
    # Integer division, since a float quotient may round to just below a whole number.
    whole = z.astype(jnp.int32)
    u = case(
        c[0],
        0,
        (833.33252 * x3 - 83333.333) / (x0 * z1) + (100 // whole[1] - 1).astype(x.dtype),
        x3 / z2 + 1250 * (z0 - x3) / (x1 * z2) - 1,
        (1250000 - 2500 * z0) / (x2 * z3) + (whole[0] // whole[3] - 1).astype(x.dtype),
    )
    # 0.0025 (z1 + x3) - 1 and so on, written so that g is exactly 0 on the boundary, which integers can hit.
    g = [(z1 + x3 - 400) / 400, (z0 + z2 + x3 - 400) / 400, (z3 - z0 - 100) / 100]
    return -(x0 + x1 + x2) - 100000 * u, jnp.stack(g)


def evd52(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-5."""
    x0, x1, x2 = x
    u = case(
        c[0],
        abs(x0 + x1 - 5) ** 1.5 + (x2 + 1) ** 2,
        (x0 * x1) ** 2 + abs(x2 - 1),
        abs(x0 - x1) ** 3 + x2**2,
        (x0 + x1) ** 2 + abs(x2 - 0.5) ** 1.5,
        (x0 - 2 * x1) ** 2 + x2 - 1.5,
        (x0 * x2) ** 2 + abs(x1 + 1.5),
    )
    g0 = u + abs(z[0] - case(c[0], 0, 5, -5, 10, -10, 15)) / 10 - 30
    return -unconstrained.evd52(c, z, x), jnp.stack([g0])


def g09(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-6."""
    (z0, z1), (x0, x1, x2) = z, x
    u = cell(c, [[-5, -5, -4], [2.5, 3.5, 4.5], [7.5, 8.5, 10]])
    v = cell(c, [[-5, 2.5, 1], [-5, 4.5, 6.5], [-4, 3, 9]])
    value = (x0 - 10) ** 2 + 5 * (x1 - 12) ** 2 + x2**4 + 3 * (z0 - 11) ** 2 + 10 * z1**6
    value += 7 * u**2 + v**2 - 4 * u * v - 10 * u - 8 * v
    g = [
        (2 * x0**2 + 3 * x1**4 + x2 + 4 * z0**2 + 5 * z1) / 2 - 127,
        (7 * x0 + 3 * x1 + 10 * x2**2 + z0 - z1) / 2 - 282,
        23 * x0 + x1**2 + u - 8 * v - 196,
        4 * x0**2 + x1**2 - 3 * x0 * x1 + 2 * x2**2 + 5 * u - 11 * v,
    ]
    return value, jnp.stack(g)


def goldstein(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-7. The two divisors differ, as published."""
    g0 = case(c[0], 20, 50, 80) * sin(x[0] / 100) ** 3 + case(c[1], 20, 50, 80) * sin(x[1] / 10) ** 3
    return unconstrained.goldstein(c, z, x), jnp.stack([g0])


def himmelblau(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-8."""
    (z0, z1), (x0, x1) = z, x
    g = [
        0.5 - case(c[0], 0.75, 1.5, 2.25, 3, 3.75) * x0 - x1,
        1 + 3 * x0 - case(c[1], -1.25, -0.5, 0.25, 1, 1.75) * x1,
    ]
    return (x0**2 + x1 - 6 - z0) ** 2 + (x0 + x1**2 - 2 - z1) ** 2 + 10, jnp.stack(g)


def hs114(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-9."""
    (z0, z1, z2), (x0, x1, x2, x3, x4) = z, x
    u = x0 * (1.12 + 0.13167 * z2 - 0.00667 * z2**2) - x3 / 0.99
    v = 57.425 + 1.098 * z2 - 0.038 * z2**2 + 0.325 * z0 - z1 / 0.99
    value = -5.04 * x0 - 0.035 * x1 - 10 * x2 - 3.36 * x4 + 0.063 * z1 * x3
    value += case(c[0], -500, 500) * u + case(c[1], -500, 500) * v
    g = [
        0.02 * x1 + 0.1 * x4 - 100,
        100 - 0.1 * x1 - 0.5 * x4,
        500 + 0.1 * x0 - 0.5 * x3,
        0.2 * (x3 - x0) - 500,
    ]
    return value, jnp.stack(g)


def pentagon(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-10: the distance between two of three points in the plane."""
    first, second, third = z, x[:2], x[2:]
    gap = case(c[0], second - first, third - first, third - second)
    g = [
        point[0] * math.cos(angle) + point[1] * math.sin(angle) - 1
        for point in (first, second, third)
        for angle in (2 * pi / 5, 8 * pi / 5)
    ]
    return sqrt(jnp.sum(gap**2)), jnp.stack(g)


def pressure_vessel(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-11."""
    (shell, head), (length, x1) = 0.0625 * z, x
    curves = [
        0.8 * x1 + 15 * sin(0.02 * x1),
        0.85 * x1 + 18 * sin(0.025 * x1 + 0.3),
        0.75 * x1 + 12 * sin(0.018 * x1 - 0.4),
        0.82 * x1 + 20 * sin(0.022 * x1 + 0.5),
    ]
    rising = [start + curve for start, curve in zip((20, 50, 10, 40), curves, strict=True)]
    falling = [start - curve for start, curve in zip((200, 160, 220, 180), curves, strict=True)]
    radius = case(c[0], *rising, *falling)
    value = 0.6224 * shell * length * radius + 1.7781 * head * radius**2
    value += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    g = [
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1296000 - pi * length * radius**2 - 4 * pi * radius**3 / 3,
    ]
    return value, jnp.stack(g)


def reinforced_concrete_beam(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-12."""
    areas = [
        [0.2, 0.27, 0.33, 0.38, 0.42],
        [0.52, 0.58, 0.63, 0.68, 0.73],
        [0.83, 0.87, 0.91, 0.96, 1.01],
        [1.13, 1.19, 1.24, 1.3, 1.35],
        [1.45, 1.49, 1.54, 1.62, 1.66],
    ]
    area, z0, total = cell(c, areas), z[0], x[0] + x[1]
    g = [5 * total - 4 * z0 + 2 * area - 2.5, 2.5 * area**2 + 25 * z0 - area * z0 * total - 2.5]
    return 29.4 * area + 0.6 * z0 * total, jnp.stack(g)


def rosenbrock(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-13. As published, a norm is compared with a squared radius."""
    z0, z1 = z
    u = case(c[1], 1.1 * maximum(0, x), 0.9 * maximum(0, -x), abs(x))
    g0 = case(c[1], 4.25, 5.5, 8) ** 2 + (z0 / 2) ** 2 - sqrt(jnp.sum(x**2))
    return abs(z0) + jnp.mean(u) + unconstrained.rosenbrock_valley(c[0], x, z1), jnp.stack([g0])


def styblinski_tang(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-14."""
    z0, x0, x1 = z[0], x[0], x[1]
    g0 = case(
        c[0],
        exp(x0 + x1) - 10,
        exp(x0 + 2 * x1) - 18,
        exp(2 * x0 + x1) - 18,
        exp(x0 - x1) + log1p(abs(x1)) - 12,
        exp(x0 - 0.5 * x1) + log1p(abs(x1)) - 11,
    )
    g1 = case(
        c[0],
        (x0 + 2) ** 3 + (x1 - 1) ** 2 + 0.1 * (z0 - 1) ** 2 - 50,
        (x0 - 1) ** 3 + (x1 + 2) ** 2 + 0.1 * (z0 + 2) ** 2 - 40,
        x0**3 + (x1 - 2) ** 2 + 0.1 * (z0 - 3) ** 2 - 45,
        sin((x0 + x1) / 10) + x0**2 + 0.2 * abs(z0 - 1) - 3,
        sin((x0 + x1) / 12.5) + x0**2 + 0.2 * abs(z0 - 2) - 4,
    )
    return unconstrained.styblinski_tang_core(c, z, x), jnp.stack([g0, g1])


def toy(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-15. As published, a norm is compared with the squares of 0.25 and 0.1."""
    norm = sqrt(jnp.sum(x**2))
    return unconstrained.toy_core(c, z, x) + 5, jnp.stack([norm - 0.0625, 0.01 - norm])


def wong2(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """cat-cstrs-16."""
    (z0, z1, z2, z3), (x0, x1, x2, x3, x4, x5) = z, x
    base = x0**2 + z0**2 + x0 * z0 - 14 * x0 - 16 * z0 + (x1 - 10) ** 2 + 4 * (z1 - 5) ** 2 + (x2 - 3) ** 2
    base += 2 * (z2 - 1) ** 2 + 5 * x3 + 7 * (z3 - 11) ** 2 + 2 * (x4 - 10) ** 2 + (x5 - 7) ** 2 + 45
    u = case(
        c[0],
        0,
        3 * (x0 - 2) ** 2 + 4 * (z0 - 3) ** 2 + 2 * x1**2 - 7 * z1**2 - 120,
        5 * x0**2 + 8 * z0 + 6 * (x1 - 6) ** 2 - 2 * z1 - 40,
        0.5 * (x0 - 8) ** 2 + 2 * (z0 - 4) ** 2 + 3 * x2**2 - z2 - 30,
        x0**2 + 2 * (z0 - 2) ** 2 - 2 * x0 * z0 + 14 * x2 - 6 * z2,
        -3 * x0 + 6 * z0 + 12 * (x4 - 8) ** 2 - 7 * x5,
    )
    g0 = case(
        c[0],
        4 * x0 + 5 * z0 - 3 * x3 + 9 * z3 - 105,
        3 * x0 + 6 * z0 - 3 * x3 + 9 * z3 - 105,
        4 * x0 + 4 * z0 - 2 * x3 + 9 * z3 - 105,
        4 * x0 + 5 * z0 - 4 * x3 + 10 * z3 - 105,
        5 * x0 + 5 * z0 - 3 * x3 + 8 * z3 - 105,
        3 * x0 + 4 * z0 - x3 + 8 * z3 - 95,
    )
    g1 = case(
        c[0],
        10 * x0 - 8 * z0 - 17 * x3 + 2 * z3,
        8 * x0 - 6 * z0 - 17 * x3 + 2 * z3,
        10 * x0 - 10 * z0 - 15 * x3 + 2 * z3,
        10 * x0 - 8 * z0 - 19 * x3 + 4 * z3,
        12 * x0 - 8 * z0 - 19 * x3 + z3,
        9 * x0 - 9 * z0 - 18 * x3 + z3 + 10,
    )
    g2 = case(
        c[0],
        -8 * x0 + 2 * z0 + 5 * x4 - 2 * x5,
        -4 * x0 + 4 * z0 + 5 * x4 - 2 * x5,
        -8 * x0 + z0 + 10 * x4 - 2 * x5,
        -8 * x0 + 2 * z0 + 2.5 * x4 - 4 * x5,
        -16 * x0 + 2 * z0 + 5 * x4 - x5,
        -4 * x0 + z0 + 10 * x4 - 4 * x5 + 10,
    )
    return 10 * u - base, jnp.stack([g0, g1, g2])
