"""The lines of a journal of version 1. This file is frozen: it must mean the same in every later release.

Such a line is known by its keys. Its point is a list of leaves, with indices for the categories, and the
journal does not say what the variables are.
"""

from evojit.storage.trials import Line


def journal_line_from_1_to_2(old: Line) -> Line:
    """The line with a type. Its point stays under "leaves" until a reader knows the space."""
    if "format" in old:
        identity = old["identity"]
        flags = identity["maximize"].strip("()").split(", ")
        return {
            "type": "search",
            "identity": identity,
            "budget": old["budget"],
            "maximize": [flag == "True" for flag in flags],
            "n_constraints": int(identity["n_constraints"]),
            "runs": int(identity["num_runs"]),
            "batch": identity["num_runs"] != "1",
        }
    trial = {"run": old["run"], "trial": old["trial"]}
    if "point" in old:
        chosen = {"given": "given" in old, "owner": old.get("owner")}
        return {"type": "ask", **trial, "leaves": old["point"], **chosen}
    if "value" in old:
        values = old["value"] if isinstance(old["value"], list) else [old["value"]]
        return {"type": "tell", **trial, "values": values, "constraints": old["constraints"]}
    return {"type": "claim", **trial, "owner": old["owner"]}
