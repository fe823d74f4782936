"""A results folder stores the digest of a strategy, and resumes only while that stays the same.

The digest of a built-in strategy covers the names in its blueprint, so renaming one of those changes it.
"""

import pytest

import evojit
from evojit.experiments.execution import digests

SPACE = {"x": evojit.Real(-1, 1, shape=2), "c": evojit.Categorical(3)}
FACTORIES = {
    "catcma": evojit.catcma,
    "catcmawm": evojit.catcmawm,
    "icatcma": evojit.icatcma,
    "como_catcmawm": evojit.como_catcmawm,
    "catmads": lambda space: evojit.catmads(space, 100),
    "auto with models": lambda space: evojit.auto(space, 100),
    "auto without models": lambda space: evojit.auto(space, 100_000),
    "auto under noise": lambda space: evojit.auto(space, 100_000, stochastic=True),
    "auto for a front": lambda space: evojit.auto(space, 100, n_objectives=2),
    "with_restarts": lambda space: evojit.with_restarts(evojit.catcma(space)),
}
STORED = {
    "catcma": "e80bf10b905f5f2c",
    "catcmawm": "03a35db638658e08",
    "icatcma": "c7df1cd43007be40",
    "como_catcmawm": "b71978dec1b9af94",
    "catmads": "775a199a745d76ad",
    "auto with models": "982457e4f94d3735",
    "auto without models": "3a565e328ccfa4b6",
    "auto under noise": "4213db841dce9185",
    "auto for a front": "e81b7e70dcda85da",
    "with_restarts": "53fdc4b2ea34f45f",
}


@pytest.mark.parametrize("name", FACTORIES)
def test_a_built_in_strategy_has_the_digest_that_folders_have_stored(name):
    assert digests.of_strategy(FACTORIES[name](SPACE)) == STORED[name]
