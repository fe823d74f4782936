import functools

import pytest

from .cases import Bench
from .contenders import CONTENDERS, SPECIALISTS


@pytest.fixture(scope="session")
def bench_of():
    """The float32 bench of a strategy, whose compiled programs all tests share."""
    return functools.cache(lambda name: Bench((CONTENDERS | SPECIALISTS)[name]))


@pytest.fixture(params=CONTENDERS)
def contender(request):
    return CONTENDERS[request.param]
