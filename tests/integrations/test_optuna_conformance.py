"""Optuna's own tests for samplers of one objective.

They use dozens of spaces, each of which is compiled, so most run with a light strategy.
"""

import functools

import pytest

cases = pytest.importorskip("optuna.testing.pytest_samplers")

from evojit.integrations.optuna import EvojitSampler  # noqa: E402

from ..running.conftest import quick_compilation  # noqa: E402, F401
from .light import random_search  # noqa: E402

MANY_SPACES = ("combination", "relative_numerical", "relative_mixed", "single_parameter", "dynamic_range")


class TestSampler(cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.SingleOnlySamplerTestCase):
    @pytest.fixture
    def sampler(self, request):
        is_light = any(name in request.node.originalname for name in MANY_SPACES)
        return functools.partial(EvojitSampler, seed=0, strategy=random_search if is_light else "catcmawm")
