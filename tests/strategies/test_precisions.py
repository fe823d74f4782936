"""A strategy that is made in one precision and called in the other."""

import evojit
from evojit._jax.precision import float_dtype, in_bits
from evojit.strategies.base import Redirection
from evojit.strategies.precisions import in_any_precision


@in_any_precision
def telling_its_precision(space):
    """At each level of the strategy, one function returns the precision in which it was made."""
    strategy, made_in = evojit.catcma(space), float_dtype()
    kernel = strategy.kernel._replace(best=lambda: made_in, redirection=Redirection(lambda: made_in))
    return strategy._replace(best=lambda: made_in, kernel=kernel)


def test_the_functions_of_nested_records_are_those_of_the_current_precision():
    strategy = telling_its_precision(evojit.Real())
    for bits in (64, 32):
        with in_bits(bits):
            found = {strategy.best(), strategy.kernel.best(), strategy.kernel.redirection.redirect()}
            assert found == {float_dtype()}
