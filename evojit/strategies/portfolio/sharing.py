"""Whose turn it is."""

import jax
import jax.numpy as jnp
import numpy as np

from evojit.strategies.portfolio.study import Study

PROCESS, LOCAL, SCREENING, EVOLUTION = (np.int32(index) for index in range(4))
N_PROPOSERS = 4
_PROCESS_FLOOR = 10.0
_LATE_PROCESS_FLOOR = 0.1
_HORIZON = 250.0
_INCUMBENT_FLOOR = 1.5
_SCREENING_FLOOR = 2.0
_EVOLUTION_FLOOR = 0.05
_BOOST = 100.0
_POWER = 2.0
_MEMORY = 0.15
_FIRST_RATE = 0.3
_LEAST_CAP = 1 / 32
_GOLDEN = np.uint32(0x9E3779B1)


def first_rates():
    return jnp.array([0, 1, 0, 0], jnp.float32) * _FIRST_RATE


def turn(study: Study, rates, is_ready, is_on_incumbent):
    t = study.evaluations.astype(jnp.float32)
    process = _PROCESS_FLOOR / (1 + (t / _HORIZON) ** 4) + _LATE_PROCESS_FLOOR
    floors = jnp.stack([process, jnp.where(is_on_incumbent, _INCUMBENT_FLOOR, 1.0), _SCREENING_FLOOR, _EVOLUTION_FLOOR]).astype(jnp.float32)
    rates = rates.at[LOCAL].mul(is_on_incumbent.astype(jnp.float32))
    weights = jnp.where(is_ready, floors + _BOOST * rates**_POWER, 0.0)
    cap = jnp.maximum((study.limits.free_fits / jnp.maximum(t, 1)) ** 4, _LEAST_CAP)
    share = jnp.minimum(weights[0] / weights.sum(), cap)
    others = jnp.cumsum(weights[1:]) / weights[1:].sum()
    ends = jnp.append(share, share + (1 - share) * others[:-1])
    clock = ((study.asks.astype(jnp.uint32) * _GOLDEN) >> np.uint32(8)).astype(jnp.float32) / 2**24
    return jnp.sum(clock >= ends, dtype=jnp.int32)


def learn(rates, proposer, is_gain, counts):
    is_own = counts & (np.arange(N_PROPOSERS, dtype=np.int32) == proposer)
    return jnp.where(is_own, rates + _MEMORY * (is_gain.astype(jnp.float32) - rates), rates)
