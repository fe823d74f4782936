"""A user's table of trials, in every form, against the trials that it was made from."""

import collections
import csv
import enum
import io
import unicodedata

import jax
import numpy as np
import pandas as pd
import pytest

import evojit
from evojit import Categorical, Choice, Integer, Ordinal, Real
from evojit.running.tables.csv_files import write_csv
from evojit.running.tables.rows import read_table
from evojit.space import Layout
from evojit.space.description import readable, stored_labels

NAN = float("nan")
SPACE = {
    "lr": Real(1e-3, 10 / 3, log=True),
    "model": {"depth": Integer(1, 2000), "act": Categorical(["relu", "größe", None]), "epochs": 30},
    "flag": Categorical([True, False]),
    "opt": Choice({"sgd": {"batch": Categorical([64, 1, 0])}, "adam": {"beta": Ordinal([0.9, 1 / 3])}}),
}
COLUMNS = {
    "lr": [0.1 + 0.2, 10 / 3, 1.234],
    "model.depth": [3, 1500, 7],
    "model.act": ["größe", None, "relu"],
    "flag": [False, True, True],
    "opt.choice": ["sgd", "adam", "sgd"],
    "opt.sgd.batch": [1, None, 0],
    "opt.adam.beta": [None, 1 / 3, None],
    "value": [-0.5, NAN, 1234.5],
}
POINTS = [
    {
        "lr": lr,
        "model": {"depth": depth, "act": act, "epochs": 30},
        "flag": flag,
        "opt": {"choice": choice, choice: {"batch": batch} if choice == "sgd" else {"beta": beta}},
    }
    for lr, depth, act, flag, choice, batch, beta, _ in zip(*COLUMNS.values(), strict=True)
]
ROWS = [dict(zip(COLUMNS, cells, strict=True)) for cells in zip(*COLUMNS.values(), strict=True)]


def read(table, space=SPACE, n_objectives=1, n_constraints=0):
    return read_table(table, Layout(space), n_objectives, n_constraints)


def points_of(rows, space=SPACE):
    count = len(rows.values)
    return [evojit.labels(space, jax.tree.map(lambda x, i=i: x[i], rows.params)) for i in range(count)]


def with_pandas(path, columns):
    pd.DataFrame(columns).to_csv(path)


def without_index(path, columns):
    pd.DataFrame(columns).to_csv(path, index=False)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trials.csv"


@pytest.fixture(params=[write_csv, with_pandas, without_index])
def saved(request, path):
    def save(columns):
        request.param(path, columns)
        return path

    return save


TABLES = {
    "columns": lambda: COLUMNS,
    "frame": lambda: pd.DataFrame(COLUMNS, index=[7, 5, 6]),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "flags as ints": lambda: pd.DataFrame(COLUMNS).astype({"flag": int}),
    "arrays": lambda: {name: column.to_numpy() for name, column in pd.DataFrame(COLUMNS).items()},
    "rows": lambda: ROWS,
    "series": lambda: [row for _, row in pd.DataFrame(COLUMNS).iterrows()],
    "nested": lambda: [point | {"value": row["value"]} for point, row in zip(POINTS, ROWS, strict=True)],
    "apart": lambda: [{"params": p, "value": row["value"]} for p, row in zip(POINTS, ROWS, strict=True)],
    "mixed": lambda: [POINTS[0] | {"value": -0.5}, *ROWS[1:]],
    "text": lambda: csv.DictReader(io.StringIO(pd.DataFrame(COLUMNS).to_csv())),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_table_gives_the_same_trials(form):
    rows = read(TABLES[form]())
    assert points_of(rows) == POINTS
    np.testing.assert_array_equal(rows.values, [[-0.5], [NAN], [1234.5]], strict=True)
    assert rows.constraints.shape == (3, 0)
    assert (rows.notes, rows.outside, rows.example) == ([{}] * 3, 0, None)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(rows.params)} == {"float64", "int64"}
    assert rows.params["opt"]["sgd"]["batch"].tolist() == [1, 0, 2]  # at rest in the second row


@pytest.mark.parametrize(
    ("change", "example"),
    [
        ({"lr": 3.334}, "has 3.334 for 'lr', which is Real"),
        ({"lr": np.inf}, "has inf for 'lr'"),
        ({"lr": "auto"}, "has 'auto' for 'lr'"),
        ({"model.depth": 2.5}, "has 2.5 for 'model.depth'"),
        ({"model.depth": 10**400}, "for 'model.depth'"),
        ({"model.act": "gelu"}, "has 'gelu' for 'model.act'"),
        ({"model.act": np.int64(1)}, "has 1 for 'model.act'"),
        ({"model.epochs": 31}, "has 31 for 'model.epochs'"),
        ({"opt.choice": "lion"}, "has 'lion' for 'opt.choice'"),
        ({"opt.sgd.batch": np.int64(2)}, "has 2 for 'opt.sgd.batch'"),
        ({"opt.sgd.batch": pd.NA}, "has no value for 'opt.sgd.batch'"),
        ({"lr": None}, "has no value for 'lr'"),
    ],
)
def test_a_row_outside_the_space_is_left_out_and_described(change, example):
    rows = read([ROWS[1], ROWS[0] | change, ROWS[2], ROWS[0] | change])
    assert points_of(rows) == POINTS[1:]
    assert rows.outside == 2
    assert rows.example.startswith("row 1 of the table")
    assert example in rows.example


def test_details_become_notes_and_unfinished_rows_are_skipped(saved):
    columns = {
        "trial": [0, 1, 2, 3, 4],
        "x": [0.0, 5.0, 0.2, 0.3, 0.4],
        "value": [1.0, None, 2.0, 0.0, 3.0],
        "status": ["done", "pending", "stopped", "failed", "earlier"],
        "seconds": [0.25, None, 1.0, 2.0, None],
        "error": [None, None, None, "'key'\r\n=no, \"x\"", None],
        "info.f1": [np.float32(0.5), None, None, None, -0.25],
        "info.more": [{"a": (1, None)}, None, None, "=text", True],
    }
    for table in (columns, pd.DataFrame(columns), saved(columns)):
        rows = read(table, {"x": Real(0, 1)})
        assert (rows.params["x"].tolist(), rows.outside) == ([0.0, 0.3, 0.4], 0)
        np.testing.assert_array_equal(rows.values[:, 0], [1.0, NAN, 3.0])
        assert rows.notes == [
            {"seconds": 0.25, "info": {"f1": 0.5, "more": {"a": [1, None]}}},
            {"seconds": 2.0, "error": columns["error"][3], "info": {"more": "=text"}},
            {"info": {"f1": -0.25, "more": True}},
        ]


def test_a_variable_may_have_the_name_of_one_of_our_columns(saved):
    space = {"value": Real(), "status": Categorical(["pending", "x"]), "info": {"a": Real()}, "=b": Real()}
    expected = [{"value": 1.0, "status": "pending", "info": {"a": 2.0}, "=b": 3.0}]
    short = {"params.value": [1.0], "status": ["pending"], "info.a": [2.0], "=b": [3.0], "value": [9.0]}
    long = short | {"params.status": ["pending"], "status": ["done"], "params.info.a": [2.0], "info.a": [7]}
    for columns, note in ((short, {}), (long, {"info": {"a": 7}})):
        rows = read(saved(columns), space)
        assert (points_of(rows, space), rows.values.tolist(), rows.notes) == (expected, [[9.0]], [note])


def test_a_variable_under_the_key_params_is_not_taken_for_another():
    space = {"params": {"x": Real()}, "x": Real()}
    expected = [{"params": {"x": 1.0}, "x": 2.0}]
    for row in ({"params.x": 1.0, "x": 2.0}, expected[0]):
        assert points_of(read([row | {"value": 0}], space), space) == expected


Pair = collections.namedtuple("Pair", ["b", "a"])


@pytest.mark.parametrize(
    ("space", "row", "point"),
    [
        (Real(shape=2), {"params": np.array([1.0, 2.0])}, [1.0, 2.0]),
        ((Real(), Categorical(3)), {"0": 1.0, "1": 2}, (1.0, 2)),
        ((Real(), Categorical(3)), {"params": [1.0, 2]}, (1.0, 2)),
        ({"p": Pair(Real(), Real())}, {"p": Pair(1.0, 2.0)}, {"p": Pair(1.0, 2.0)}),
        ({"x": Real(0, 0.1)}, {"x": np.float32(0.1)}, {"x": 0.1}),
        ({"n": Integer(0, 2**61)}, {"n": str(2**60 + 1)}, {"n": 2**60 + 1}),
    ],
)
def test_other_structures_and_types_of_number_are_read(space, row, point):
    assert points_of(read([row | {"value": 0}], space), space) == [point]


def test_a_branch_that_no_row_chooses_needs_no_column():
    columns = {name: cells[::2] for name, cells in COLUMNS.items() if name != "opt.adam.beta"}
    assert points_of(read(columns)) == POINTS[::2]
    assert read([]).params["lr"].shape == (0,)


def without(name):
    return {other: cells for other, cells in COLUMNS.items() if other != name}


@pytest.mark.parametrize(
    ("table", "options", "error", "message"),
    [
        (without("lr"), {}, ValueError, r"no column 'lr'; it has \['model.depth', "),
        (without("opt.adam.beta"), {}, ValueError, "no column 'opt.adam.beta'"),
        (without("value"), {}, ValueError, "no column 'value'"),
        ({"value": [1.0]}, {"space": {"value": Real()}}, ValueError, "no column 'params.value'"),
        (COLUMNS, {"n_constraints": 1}, ValueError, "no column 'constraints'"),
        (COLUMNS | {"constraints": [[1.0]] * 3}, {}, ValueError, "n_constraints is 0"),
        (COLUMNS | {"constraints": [[1.0]] * 3}, {"n_constraints": 2}, ValueError, "n_constraints is 2"),
        (COLUMNS, {"n_objectives": 2}, ValueError, "row 0 .* n_objectives is 2, but the cell holds -0.5"),
        (COLUMNS | {"value": [1, [1, 2], 3]}, {}, ValueError, "row 1 .* n_objectives is 1"),
        (COLUMNS | {"value": [1, 2, "oops"]}, {}, ValueError, "row 2 .* 'oops' is not a number"),
        (COLUMNS | {"value": [1, 2, 1j]}, {}, ValueError, "row 2 .* is not a number"),
        ([ROWS[0], POINTS[1]], {}, ValueError, "row 1 .* 'value': the row has no such cell"),
        (COLUMNS | {"lr": [[1, 2]] * 3}, {}, ValueError, r"row 0 .* has shape \(\)"),
        (COLUMNS | {"lr": [1.0]}, {}, ValueError, "equally long.*'lr': 1"),
        (ROWS[0], {}, TypeError, "a list of one row"),
        ([(POINTS[0], 1.0)], {}, TypeError, "row 0 of the table must be a dict"),
        (5, {}, TypeError, "of type int"),
        (pd.DataFrame([[1, 2, 3]], columns=["lr", "lr", "value"]), {}, ValueError, "several columns named"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(table, options, error, message):
    with pytest.raises(error, match=message):
        read(table, **options)


def test_floats_and_lists_come_back_to_the_bit(saved):
    random = np.random.default_rng(0)
    numbers = random.normal(size=(50, 9)) * 10.0 ** random.integers(-300, 300, (50, 9))
    numbers[0, 5:] = [NAN, np.inf, -np.inf, NAN]
    numbers[1] = 1.234
    columns = {
        "x": numbers[:, 0].tolist(),
        "w": numbers[:, 1:5].reshape(50, 2, 2).tolist(),
        "value": numbers[:, 5:7].tolist(),
        "constraints": numbers[:, 7:].tolist(),
    }
    rows = read(saved(columns), {"x": Real(), "w": Real(shape=(2, 2))}, 2, 2)
    found = np.column_stack([rows.params["x"], rows.params["w"].reshape(50, 4), *rows[1:3]])
    np.testing.assert_array_equal(found, numbers)


def test_a_cell_may_hold_a_large_array(saved):
    weights = np.random.default_rng(0).normal(size=(1, 10_000))
    limit = csv.field_size_limit()
    rows = read(saved({"params": weights.tolist(), "value": [0]}), Real(shape=10_000))
    np.testing.assert_array_equal(rows.params, weights)
    assert csv.field_size_limit() == limit


class Colour(enum.Enum):
    RED = 1


TEXTS = ["=a", "'x", "x", "'=a", "-1", "+", "@b", "1,5", "1,500", "NA", "None", "nan", " x", "a\nb", "true"]
OTHERS = [True, None, 2, -2.5, (64, 64), (64,), ("a", None), [1, "b"], {"k": 1.0}, {3}, np.tanh, Colour.RED]


@pytest.mark.parametrize("labels", [[*TEXTS, *OTHERS, len, read], ["", "a"], [1, 1.0, True, "sqrt"]])
def test_labels_come_back_as_they_were(labels, saved):
    space = {"c": Categorical(labels), "pair": Categorical(labels, shape=2)}
    indices = list(range(len(labels)))
    for shown in (labels, readable(stored_labels(labels))):
        columns = {"c": shown, "pair": [[label, shown[0]] for label in shown], "value": indices}
        for table in (columns, pd.DataFrame(columns), saved(columns)):
            rows = read(table, space)
            assert rows.params["c"].tolist() == indices
            assert rows.params["pair"].tolist() == [[index, 0] for index in indices]


@pytest.mark.parametrize("labels", [["1", 1], ["", None], ["True", True], ["(1, 2)", (1, 2)], ["'=a", "=a"]])
def test_labels_that_print_alike_are_exact_in_our_file_and_refused_in_another(labels, path):
    space = {"c": Categorical(labels)}
    for index, label in enumerate(labels):
        write_csv(path, {"c": [label], "value": [0]})
        assert read(path, space).params["c"].tolist() == [index]
    with_pandas(path, {"c": labels[:1], "value": [0]})
    with pytest.raises(ValueError, match=r"line 2 of .* could be the label .* or "):
        read(path, space)


def test_a_column_of_floats_cannot_tell_1_from_1_point_0():
    with pytest.raises(ValueError, match=r"could be the label 1 or 1\.0"):
        read(pd.DataFrame({"c": [1, 0.5], "value": 0}), {"c": Categorical([1, 1.0, 0.5])})


def test_functions_that_print_alike_are_found_by_their_stored_text_alone(path):
    space = {"c": Categorical([lambda: 0, lambda: 1])}
    write_csv(path, {"c": readable(stored_labels(space["c"].choices))[::-1], "value": [0, 0]})
    assert read(path, space).params["c"].tolist() == [1, 0]
    elsewhere = repr(space["c"].choices[0]).replace(" at 0x", " at 0x1")
    with pytest.raises(ValueError, match="could be the label"):
        read({"c": [elsewhere], "value": [0]}, space)


def test_no_text_that_we_write_is_a_formula(path):
    write_csv(path, {"=name": ["=1+1", " @x", "-a", "é"], "value": [-1, -0.5, None, NAN]})
    cells = list(csv.reader(io.StringIO(path.read_bytes().decode("utf-8"))))
    assert cells == [["'=name", "value"], ["'=1+1", "-1"], ["' @x", "-0.5"], ["'-a", ""], ["é", "nan"]]


SHEET = """\
lr;model.depth;model.act;flag;opt.choice;opt.sgd.batch;opt.adam.beta;value
0,3;3;größe;FALSE;sgd;1;;-0,5
3,33333333333334;1500;;TRUE;adam;;0,333333333333333;
1,234;7;relu;TRUE;sgd;0;;1,2345E+03
"""


@pytest.mark.parametrize(
    "data",
    [
        *(SHEET.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        SHEET.replace("\n", "\r\n").encode(),
        SHEET.replace("\n", "\r").encode(),
        unicodedata.normalize("NFD", SHEET).encode(),
        SHEET.replace(";", "\t").encode("utf-16"),
        SHEET.replace(",", ".").encode(),
        SHEET.replace(",", ".").replace(";", ", ").encode(),
        "".join('"' + line.replace(";", '","') + '"\n' for line in SHEET.splitlines()).encode(),
        ("sep=;\r\n" + SHEET).encode("utf-8-sig"),
        ("Trials, by value;;\nvalue\n\n" + SHEET).encode(),
        SHEET.replace("\n", "\n;;;;;;;\n\n").encode(),
        "".join(f";{line};;\n" for line in SHEET.splitlines()).encode(),
    ],
    ids=lambda data: "",
)
def test_a_file_that_a_spreadsheet_saved_gives_the_same_trials(data, path):
    path.write_bytes(data)
    rows = read(str(path))
    assert points_of(rows) == [POINTS[0] | {"lr": 0.3}, *POINTS[1:]]
    np.testing.assert_array_equal(rows.values[:, 0], COLUMNS["value"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'x,value\n"1,500",0.5\n', "line 2 .* 'x': '1,500' may have a thousands separator"),
        (b"x;value\n1.500;0,5\n", "'1.500' may have a thousands separator"),
        (b"x;value\n1.500;2\n", "'1.500' may have a thousands separator"),
        (b"x\tvalue\n2\t1,500\n", "'1,500' may have a thousands separator"),
        (b"sep=;\nx;value\n\n1.234,5;2\n", "line 4 .* without thousands separators"),
        (b"x,value\n1 500,2\n", "without thousands separators"),
        (b"x,value\n1,50%\n", "percent signs"),
        (b"x,value\n1,(5)\n", "is not a number"),
        (b"x,value\n1,#DIV/0!\n", "line 2 .* is not a number"),
        (b"x,value\n1,0,5\n", "line 2 .* has 3 cells, but the header in line 1 has 2"),
        (b"x,value\n1,2\n3", "line 3 .* the row has no such cell"),
        (b'x,value\n"1,2\n3,4\n', "line 2 .* quotation mark"),
        (b"y;value\n1;2\n", r"no column 'x'; it has \['y', 'value'\]"),
        (b"\n", "is empty"),
        (b"PK\x03\x04", "workbook"),
        (b"\x81\x8d", "is no text"),
    ],
)
def test_a_file_that_could_be_misread_is_refused_with_the_cause(data, message, path):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read(path, {"x": Real()})
