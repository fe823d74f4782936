"""Four classical engineering designs. Each maps c, z (as floats) and x to a value, or to (value, g)."""

import jax.numpy as jnp
from jax import Array
from jax.numpy import pi, sqrt

# The strength, Young's modulus and shear modulus in psi, and the costs of a cubic inch of weld and of bar.
_BEAM_MATERIALS = [
    [30e3, 30e6, 12e6, 0.1047, 0.0481],  # steel
    [8e3, 14e6, 6e6, 0.0489, 0.0224],  # cast iron
    [5e3, 10e6, 4e6, 0.5235, 0.2405],  # aluminium
    [8e3, 16e6, 6e6, 0.5584, 0.2566],  # brass
]
_BEAM_LOAD = 6000  # pounds
_BEAM_SPAN = 14  # inches

# fmt: off
_WIRE_INCHES = [
    0.0090, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.0140, 0.0150, 0.0162, 0.0173, 0.0180,
    0.0200, 0.0230, 0.0250, 0.0280, 0.0320, 0.0350, 0.0410, 0.0470, 0.0540, 0.0630, 0.0720,
    0.0800, 0.0920, 0.1050, 0.1200, 0.1350, 0.1480, 0.1620, 0.1770, 0.1920, 0.2070, 0.2250,
    0.2440, 0.2630, 0.2830, 0.3070, 0.3310, 0.3620, 0.3940, 0.4375, 0.5000,
]
# fmt: on


def welded_beam(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """The cost of a cantilever that is welded to a wall (Deb and Goyal).

    c picks two or four welded sides, and the material. z is the weld's thickness and the bar's height and
    width, in sixteenths of an inch. x is the weld's length.
    """
    has_four_sides = c[0] == 1
    strength, young, shear_modulus, weld_price, bar_price = jnp.array(_BEAM_MATERIALS)[c[1]]
    thickness, height, width = z / 16
    length = x[0]

    seam = jnp.where(has_four_sides, length + height, length)
    weld_cost = (1 + weld_price) * thickness**2 * seam
    bar_cost = bar_price * height * width * (_BEAM_SPAN + length)

    throat = 1.414 * thickness
    depth = thickness + height
    four_sided_moment = (depth + length) ** 3 / 12
    two_sided_moment = length * (depth**2 / 4 + length**2 / 12)
    polar_moment = throat * jnp.where(has_four_sides, four_sided_moment, two_sided_moment)
    radius = sqrt(length**2 + depth**2) / 2
    direct_shear = _BEAM_LOAD / (throat * seam)
    twisting_shear = _BEAM_LOAD * (_BEAM_SPAN + length / 2) * radius / polar_moment
    shear = sqrt(direct_shear**2 + twisting_shear**2 + direct_shear * twisting_shear * length / radius)

    bending = 6 * _BEAM_LOAD * _BEAM_SPAN / (height**2 * width)
    correction = 1 - height / (4 * _BEAM_SPAN) * sqrt(young / shear_modulus)
    buckling_load = 4.013 * height * width**3 * sqrt(young * shear_modulus) / (6 * _BEAM_SPAN**2) * correction
    deflection = 4 * _BEAM_LOAD * _BEAM_SPAN**3 / (young * height**3 * width)
    g = [shear - 0.577 * strength, bending - strength, _BEAM_LOAD - buckling_load, deflection - 0.25]
    return weld_cost + bar_cost, jnp.stack(g)


def speed_reducer(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """The weight of a gearbox with two shafts (Golinski 1970). z is the number of the pinion's teeth."""
    face_width, module, length1, length2, diameter1, diameter2 = x
    teeth = z[0]
    pitch_diameter = module * teeth

    gears = 0.7854 * face_width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    bores = 1.508 * face_width * (diameter1**2 + diameter2**2)
    bearings = 7.4777 * (diameter1**3 + diameter2**3)
    shafts = 0.7854 * (length1 * diameter1**2 + length2 * diameter2**2)
    shares_of_limits = [
        27 / (face_width * module**2 * teeth),  # the teeth's bending stress
        397.5 / (face_width * module**2 * teeth**2),  # their surface stress
        1.93 * length1**3 / (pitch_diameter * diameter1**4),  # the shafts' deflections
        1.93 * length2**3 / (pitch_diameter * diameter2**4),
        sqrt((745 * length1 / pitch_diameter) ** 2 + 16.9e6) / (110 * diameter1**3),  # their stresses
        sqrt((745 * length2 / pitch_diameter) ** 2 + 157.5e6) / (85 * diameter2**3),
        pitch_diameter / 40,  # sizes and proportions
        5 * module / face_width,
        face_width / (12 * module),
        (1.5 * diameter1 + 1.9) / length1,
        (1.1 * diameter2 + 1.9) / length2,
    ]
    return gears - bores + bearings + shafts, jnp.stack(shares_of_limits) - 1


def coil_spring(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """The volume of a compression spring (Sandgren 1990, as in Lampinen and Zelinka 1999).

    z is the number of coils and the index of a standard wire, and x the coil's diameter. Two of the source's
    constraints are left out: one is a bound, and one is identically 0.
    """
    coils = z[0]
    wire = jnp.array(_WIRE_INCHES)[z[1].astype(jnp.int32)]
    diameter = x[0]

    volume = pi**2 * diameter * wire**2 * (coils + 2) / 4
    inches_per_pound = 8 * coils * diameter**3 / (11.5e6 * wire**4)
    wahl_factor = (4 * diameter - wire) / (4 * diameter - 4 * wire) + 0.615 * wire / diameter
    shear = 8000 * wahl_factor * diameter / (pi * wire**3)
    free_length = 1000 * inches_per_pound + 1.05 * (coils + 2) * wire
    preload_deflection = 300 * inches_per_pound
    working_deflection = 700 * inches_per_pound
    g = [
        shear - 189e3,
        free_length - 14,
        0.2 - wire,
        3 - diameter / wire,
        preload_deflection - 6,
        1.25 - working_deflection,
    ]
    return volume, jnp.stack(g)


def gear_train(c: Array, z: Array, x: Array) -> Array:
    """The squared error of the ratio of four gears, whose numbers of teeth are z (Sandgren 1990)."""
    ratio = z[0] * z[1] / (z[2] * z[3])
    return (1 / 6.931 - ratio) ** 2
