"""The measured yields of 1,728 direct arylations.

They are from Shields et al., "Bayesian reaction optimization as a tool for chemical synthesis" (Nature,
2021), as published in the repository b-shields/edbo under the MIT licence. The table is not part of evojit.
"""

import csv
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

# The columns of the conditions, in the order of c and then z, and how many values each takes.
_LEVELS = {"Base_SMILES": 4, "Ligand_SMILES": 12, "Solvent_SMILES": 4, "Concentration": 3, "Temp_C": 3}
_COLUMNS = [*_LEVELS, "yield"]
_NUMERIC_COLUMNS = {"Concentration", "Temp_C", "yield"}
_WANTED = (
    "path must name the CSV file of direct arylation yields from the repository b-shields/edbo "
    f"(Shields et al. 2021), with the columns {', '.join(_COLUMNS)}"
)


def arylation(c: Array, z: Array, x: Array, *, yields: np.ndarray) -> Array:
    """Minus the percent yield. c is the base, ligand and solvent, and z the concentration and temperature."""
    base, ligand, solvent = c
    concentration, temperature = z.astype(jnp.int32)
    return -jnp.asarray(yields)[base, ligand, solvent, concentration, temperature]


def read_yields(path: str | None) -> np.ndarray:
    """Read the yields into an array with an axis for each condition, whose values are sorted along it."""
    if path is None:
        raise ValueError(f"arylation needs its table, which is not part of evojit: {_WANTED}")
    columns = _read_columns(path)

    indices = []
    for name, expected in _LEVELS.items():
        levels, index = np.unique(columns[name], return_inverse=True)
        if len(levels) != expected:
            raise ValueError(f"{path}: {name} must take {expected} different values, but takes {len(levels)}")
        indices.append(index)

    yields = np.full(tuple(_LEVELS.values()), np.nan)
    yields[tuple(indices)] = columns["yield"]
    n_rows = len(columns["yield"])
    n_combinations = np.count_nonzero(~np.isnan(yields))
    if n_rows != yields.size or n_combinations != yields.size:
        raise ValueError(
            f"{path}: each of the {yields.size:,} combinations of conditions needs one row, "
            f"but there are {n_rows:,} rows for {n_combinations:,} combinations"
        )
    return yields


def _read_columns(path: str) -> dict[str, list[str | float]]:
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file, restval="")
            header = reader.fieldnames or []
            numbered_rows = [(reader.line_num, row) for row in reader]
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror}); {_WANTED}") from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(f"{path} is not a CSV file ({error}); {_WANTED}") from None

    for name in _COLUMNS:
        if name not in header:
            raise ValueError(f"{path} has no column {name!r}; {_WANTED}")
    return {
        name: [_cell(row[name], name, f"{path}, line {line}") for line, row in numbered_rows]
        for name in _COLUMNS
    }


def _cell(text: str, column: str, place: str) -> str | float:
    if column not in _NUMERIC_COLUMNS:
        return text
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{place}: {column} must be a finite number, but it is {text!r}")
    return number
