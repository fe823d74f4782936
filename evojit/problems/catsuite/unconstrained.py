"""cat-1 to cat-16. Each maps categories c, integers z (as floats) and reals x to a value."""

import jax.numpy as jnp
from jax import Array
from jax.numpy import cos, exp, floor, log, log1p, maximum, pi, sqrt

from evojit.problems.catsuite.cases import case, cell


def ackley(c: Array, z: Array, x: Array) -> Array:
    """cat-1."""
    z0, z1 = z
    radius = sqrt(jnp.mean((x + z0) ** 2))
    ripples = case(
        c[0],
        -20 * exp(-0.2 * radius) - exp(jnp.mean(cos(2 * pi * x * z1))),
        -10 * exp(-0.1 * radius) + 5 * jnp.sum(cos(2 * pi * x - z1)),
        -15 * exp(-sqrt(jnp.mean(abs(x * z0)))) - 5 * exp(-jnp.mean(cos(2 * pi * x + z1))),
    )
    total = jnp.sum(x)
    return 50 + ripples + case(c[1], 15 * abs(total), 15 * abs(total - 1), 10 * abs(total))


def beale(c: Array, z: Array, x: Array) -> Array:
    """cat-2."""
    (z0, z1), (x0, x1, x2) = z, x
    u = case(c[0], floor(x0), x0, exp(x0 / 2))
    w = 1 - case(c[1], sqrt(abs(x1) + 1), abs(x1), x1**2 - 2)
    return (1.5 - u + z0 * w) ** 2 + (2.25 - u + z1 * w**2) ** 2 + (2.625 - u + x2 * w**3) ** 2


def branin_core(c: Array, z: Array, x: Array) -> Array:
    """What cat-3 and cat-cstrs-2 share."""
    (z0, z1), (x0, x1) = z, x
    t = 15 * x0 - z1
    valley = (15 * x1 - z0 * t**2 / (4 * pi**2) + z0 * t / pi) ** 2
    branin = valley + (z0 - 1 / (8 * pi)) * cos(15 * x0 - 5) + z0
    return cell(c, [[1, 0.4], [-0.75, -0.5]]) * (branin - 54.8104) / 51.9496


def augmented_branin(c: Array, z: Array, x: Array) -> Array:
    """cat-3."""
    return branin_core(c, z, x) + 10


def bukin6(c: Array, z: Array, x: Array) -> Array:
    """cat-4."""
    z0, z1 = z
    a, b = x[1] + x[2], x[0] + x[3]
    u = case(c[0], sqrt(abs(a) + 2), abs(a), a**2 / 1.25 + 1)
    v = case(c[1], sqrt(abs(z0 + b) + 1.5), abs(z0 + b), (z0 + b**2) / 1.25 + 1)
    return 100 * sqrt(abs(u - 0.01 * v)) + 0.01 * abs(v + z1)


def evd52(c: Array, z: Array, x: Array) -> Array:
    """cat-5."""
    x0, x1, x2 = x
    shift = z[0] / 50
    return case(
        c[0],
        x0**2 + x1**2 + x2**2 - 1 - shift,
        x0**2 + x1**2 + (x2 - 2) ** 2 - shift,
        x0 + x1 + x2 - 1 - shift,
        x0 + x1 - x2 + 1 + shift,
        2 * x0**3 + 6 * x1**2 + 2 * (5 * x2 - x0 + 1) ** 2 + shift,
        x0**2 - 9 * x2 + shift,
    )


def goldstein(c: Array, z: Array, x: Array) -> Array:
    """cat-6."""
    x0, x1 = x
    u, v = case(c[0], 20, 50, 80), case(c[1], 20, 50, 80)
    of_x = 53.3108 + 0.184901 * x0 - 5.02914e-6 * x0**3 + 7.72522e-8 * x0**4 - 0.0870775 * x1
    of_c = -0.106959 * u + 7.98772e-6 * u**3 + 0.00242482 * v + 1.32851e-6 * v**3
    pairs = -0.00146393 * x0 * x1 - 0.00301588 * x0 * u - 0.00272291 * x0 * v
    pairs += 0.0017004 * x1 * u + 0.0038428 * x1 * v - 0.000198969 * u * v
    triples = x0 * x1 * (1.86025e-5 * u - 1.88719e-6 * v) + u * v * (2.50923e-5 * x0 - 5.62199e-5 * x1)
    return of_x + of_c + pairs + triples


def goldstein_price(c: Array, z: Array, x: Array) -> Array:
    """cat-7."""
    (z0, z1, z2), (x0, x1) = z, x
    first = 1 + (x0 + x1 + 1) ** 2 * (19 - 14 * x0 + 3 * x0**2 - 14 * x1 + 6 * x0 * x1 + 3 * x1**2)
    second = 30 + (2 * x0 - 3 * x1) ** 2 * (18 - 32 * x0 + 12 * x0**2 + 48 * x1 - 36 * x0 * x1 + 27 * x1**2)
    a, b = abs(x0 + z0), abs(x1 + z1)
    u = case(
        c[0],
        case(c[1], 2 + (a**2 + b**2) / 2, 1.5 + (a**2 + b) / 4),
        case(c[1], 1.5 + (a + b**2) / 4, 1 + a + b),
    )
    v = 1 + abs(z2 + case(c[2], 1, -1, -1, 1) * x1) / 2
    return first * second + u + v


def hs78(c: Array, z: Array, x: Array) -> Array:
    """cat-8."""
    x0, x1, x2, x3, x4 = x
    a = x1 * x2 - 5 * x3 * x4
    b = x0**3 + x1**3 + 1
    return jnp.prod(x) + z[0] * case(c[0], jnp.sum(x**2) - 10, a, b, (a + b) / 2)


def rastrigin(c: Array, z: Array, x: Array) -> Array:
    """cat-9. As published, the cosine is added and has no factor 2 pi."""
    z0, z1 = z
    u = case(c[0], maximum(0, z0 + x) ** 2, abs(z0 + x) / 2, maximum(0, z0 + x) * abs(x))
    v = case(c[1], 1 + 0.1 * z1, 1 / (1 + 0.1 * z1), 1 + 0.05 * z1**2)
    return 10 * jnp.mean(u) + jnp.sum(x**2 - v + cos(x))


def rosenbrock_valley(category: Array, x: Array, weight: Array | float) -> Array:
    """What cat-10 and cat-cstrs-13 share: Rosenbrock's function, with squares or with absolute values."""
    across, along = x[1:] - x[:-1] ** 2, x[:-1] - 1
    smooth, kinked = 100 * across**2 + weight * along**2, 100 * abs(across) + 5 * weight * abs(along)
    return jnp.sum(case(category, smooth, kinked))


def rosenbrock(c: Array, z: Array, x: Array) -> Array:
    """cat-10. As published, z[1] has no effect."""
    total = jnp.sum(x)
    u = case(c[1], 1.1 * maximum(0, total), 0.9 * maximum(0, -total), jnp.sum(abs(x)))
    return abs(z[0]) + u / x.size + rosenbrock_valley(c[0], x, 1.0)


def rosen_suzuki(c: Array, z: Array, x: Array) -> Array:
    """cat-11."""
    (z0,), (x0, x1, x2, x3) = z, x
    base = x0**2 + x1**2 + 2 * x2**2 + x3**2 - 5 * x0 - 5 * x1 - 21 * x2 + 7 * x3 + z0 * x2
    u = case(
        c[0],
        0,
        x0**2 + x1**2 + x2**2 + x3**2 + x0 - x1 + x2 - x3 - z0 - 8,
        x0**2 + 2 * x1**2 + x2**2 + 2 * x3**2 - x0 - x3 - 2 * z0 - 10,
        2 * x0**2 + x1**2 + x2**2 + 2 * x3**2 - x0 - x1 - 3 * z0 - 5,
    )
    return 100 + base + 10 * u


def styblinski_tang_core(c: Array, z: Array, x: Array) -> Array:
    """What cat-12 and cat-cstrs-14 share."""
    s = case(c[0], abs(x - 1), (x**2 + 1) / 2, exp(abs(x + 1)) - 1, x**2 / (1 + abs(x)), 1 - exp(-(x**2)))
    return jnp.sum(x**4 - 16 * x**2 + 5 * z + 8 * s) / 2


def styblinski_tang(c: Array, z: Array, x: Array) -> Array:
    """cat-12."""
    return styblinski_tang_core(c, z, x) + 100


def toy_core(c: Array, z: Array, x: Array) -> Array:
    """What cat-13 and cat-cstrs-15 share. As published, case 6 has no pi and case 7 a constant cosine."""
    x0, x1, x2, x3 = x
    return case(
        c[0],
        cos(3.6 * pi * (x0 - 2) + x1) + x2 - 1 + x3**2,
        2 * cos(1.1 * pi * exp(x0)) - x1 / 2 + x2**2 + 2 * log1p(x3**2),
        cos(2 * pi * x0) + x1 / 2 + x2 * x3,
        x0 * cos(3.4 * pi * (x0 - 1)) - x1 - 1 + x2 + x3**3,
        -(x0**2) / 2 + log1p(x1**2) + x2**2 + x3,
        2 * cos(pi / 4 * exp(-(x0**4))) ** 2 - x1 / 2 + x2 * x3 + 1,
        x0 * cos(3.4 * x0) - x1 / 2 + x2 + x3**3 + 1,
        -cos(7 / (2 * pi)) * x0 * x1 / 2 + x2 + x3 + 2,
        -(x0**3) / 2 + x1**2 + x2 * x3 + 1,
        -sqrt(x0) * cos(5 * pi * x0) ** 2 + log(x1 + x2 + 0.5) / 2 + x3**3 - 1.3,
    )


def toy1(c: Array, z: Array, x: Array) -> Array:
    """cat-13."""
    return toy_core(c, z, x) + 2


def toy2(c: Array, z: Array, x: Array) -> Array:
    """cat-14."""
    x0, x1, x2, x3, x4, x5, x6, x7 = x
    return 2 + case(
        c[0],
        cos(3.6 * pi * (x0 + x1 - 2)) + abs(x2) + floor(x3) - 0.5,
        2 * cos(1.1 * pi * exp(x0 + x4)) - abs(x1 + x5) / 2 + abs(x2 - x3) + 2,
        cos(2 * pi * (x0 + x1 + x2)) + abs(x3 + x4) / 2 - floor(x5),
        x0 * x1 * (cos(3.4 * pi * (x2 - 1)) - abs(x3 + x4) / 2),
        -((x0 * x5) ** 2) / 2 + x2 + abs(x3 - x4),
        2 * cos(pi / 4 * exp(-((x2 * x4) ** 4))) ** 2 - (x5 + x6) / 2 + abs(x7) + 1,
        x1 * cos(3.4 * pi * (x3 + x4)) - x5 / 2 + abs(x0 - x6) + 0.25,
        x0 * x7 * (2 - cos(3.5 * pi * (x1 + x2)) - x5 / 2),
        -(abs(x0 * x1 * x2) ** 3) / 2 + abs(x3) + abs(x4),
        -sqrt(abs(x3)) * cos(5 * pi * (x0 * x1 + x2)) ** 2 - log(abs(x4) + 0.5) / 2 + abs(x5) - 0.6,
    )


def wong1(c: Array, z: Array, x: Array) -> Array:
    """cat-15."""
    (z0, z1, z2), (x0, x1, x2, x3) = z, x
    base = (x0 - 10) ** 2 + 5 * (z0 - 12) ** 2 + x1**4 + 3 * (z1 - 11) ** 2 + 10 * x2**6
    base += 7 * z2**2 + x3**4 - 4 * z2 * x3 - 10 * z2 - 8 * x3
    u = case(
        c[0],
        0,
        2 * x0**2 + 3 * z0**4 + x1 + z1**2 + 5 * x2 - 127,
        7 * x0 + 3 * z0 + 10 * x1**3 + z1 - x2 - 282,
        23 * x0 + z0**2 + 6 * z2 - 8 * x3 - 196,
        4 * x0**2 + z0 - 3 * x0 * z0 + 2 * x1**2 + 5 * z2 - 11 * x3,
    )
    return base + 10 * u


def zakharov(c: Array, z: Array, x: Array) -> Array:
    """cat-16."""
    z0, z1 = z
    total = z0 + z1
    # The integers stay outside the floors, where rounding the sum could gain or lose a unit.
    u = case(c[0], 0.1 * (z0 - z1 + x), 0.05 * (floor(x) + total), -0.1 * total * sqrt(x + 5))
    v = case(c[1], 0.1 * (z1 - z0 - x), 0.05 * (floor(-x) - total), 0.1 * total * sqrt(x + 5))
    weights = jnp.arange(1, x.size + 1, dtype=x.dtype) / 2
    return 1 + jnp.sum(x**2) + jnp.sum(weights * (x + u)) ** 2 + jnp.sum(weights * (x + v)) ** 4
