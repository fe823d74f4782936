"""A missing value from a Python objective is a failure, however it is written."""

import jax.numpy as jnp
import numpy as np
import pytest

from evojit.running.objective import checked_outcome

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.parametrize("missing", [None, pd.NA], ids=str)
ROWS = {
    "list": list,
    "tuple": tuple,
    "array": lambda entries: np.array(entries, object),
    "row of a table": lambda entries: pd.Series(entries, dtype=object),
    "nullable column": lambda entries: pd.Series(entries, dtype="Float64"),
}


def test_a_missing_outcome_value_or_g_is_nan_throughout(missing):
    assert np.isnan(checked_outcome(missing, 0)[0])
    assert np.isnan(checked_outcome(missing, 0, np, 2)[0]).tolist() == [True, True]
    for outcome in (missing, (missing, [1.0, 2.0]), (1.0, missing), (missing, missing)):
        value, constraints = checked_outcome(outcome, 2)
        assert np.isnan(value)
        assert np.isnan(constraints).tolist() == [True, True]


@pytest.mark.parametrize("kind", ROWS)
def test_a_missing_entry_is_nan(missing, kind):
    row = ROWS[kind]([0.5, missing])
    np.testing.assert_array_equal(checked_outcome((1.0, row), 2)[1], [0.5, np.nan])
    np.testing.assert_array_equal(checked_outcome(row, 0, np, 2)[0], [0.5, np.nan])
    assert np.isnan(checked_outcome(ROWS[kind]([missing]), 0)[0])


def test_what_is_no_number_is_still_refused_beside_it(missing):
    for constraints in (["low", missing], [{}, missing], [[1.0, 2.0], missing]):
        with pytest.raises(ValueError, match="constraints must be real and numeric"):
            checked_outcome((1.0, constraints), 2)


def test_a_traced_objective_cannot_return_it(missing):
    with pytest.raises(ValueError, match="real and numeric"):
        checked_outcome((1.0, [0.5, missing]), 2, jnp)
