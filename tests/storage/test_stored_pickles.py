"""Results that users pickled with a release still open, although the classes inside them have changed."""

import json
import pickle

from .samples import STORED, assert_same, known_of, samples, script


@samples(script.PICKLED_RESULTS)
def test_a_pickled_result_opens(path):
    result = pickle.loads(path.with_suffix(".pickle").read_bytes())
    found = {"best": result.best, "evaluations": int(result.evaluations), "stop_reason": result.stop_reason}
    assert_same(found, known_of(path))


def test_pickle_finds_every_name_that_the_states_and_results_of_a_release_held():
    for name in json.loads((STORED / "version2" / "pickled-names.json").read_text()):
        module, attribute = name.split(":")
        assert callable(pickle.loads(f"c{module}\n{attribute}\n.".encode()))
