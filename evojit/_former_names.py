"""The classes that earlier releases' pickles name, and that have since been renamed or removed.

A pickled `Result` or state names the classes of its strategy's records, although those are private. `pickle`
looks each one up by module and name, and fails if one is missing. So importing evojit puts the former names
back where `pickle` looks for them. No code of evojit uses them.

When you rename or remove a class that is part of a state, add it here.
"""

import functools
import sys
import types
from typing import Any

import jax

# {former name: present name}, both within evojit.
RENAMED = {
    "problems.generated:Instance": "problems.generated:GeneratedInstance",
    "problems.interaction:Instance": "problems.interaction:InteractionMap",
    "strategies.catmads.archive:Archive": "strategies.catmads.archive:MadsArchive",
    "strategies.catmads.domain:Trial": "strategies.catmads.domain:TrialPoint",
    "strategies.catmads.iteration:Queue": "strategies.catmads.iteration:IterationQueue",
    "strategies.catmads.schedule:Progress": "strategies.catmads.schedule:MadsProgress",
    "strategies.catmads.schedule:Walk": "strategies.catmads.schedule:ExtendedPoll",
    "strategies.cma.family:Search": "strategies.cma.records:CmaSearch",
    "strategies.cma.injection:Inbox": "strategies.cma.records:InjectionInbox",
    "strategies.cma.stopping:Progress": "strategies.cma.stopping:CmaProgress",
    "strategies.pareto.sweep:Goal": "strategies.pareto.sweep:SweepGoal",
    "strategies.restarts.episodes:Memory": "strategies.restarts.episodes:EpisodeMemory",
    "strategies.restarts.wrapper:Inbox": "strategies.restarts.wrapper:RestartsInbox",
    "strategies.trust_region.region:Plan": "strategies.trust_region.region:StepPlan",
}

# The modules that are gone, within evojit. An empty placeholder stands in for each of their classes. A result
# that holds one is whole but for its `state`, from which no search can go on; `warm_start=` takes the result.
REMOVED_MODULES = [
    "strategies.bayesian.acquisition",
    "strategies.bayesian.archive",
    "strategies.bayesian.process",
    "strategies.guided.memory",
    "strategies.guided.state",
]


class _Placeholder:
    """Stands in for a record of a removed class. It takes any fields, and keeps none."""

    def __new__(cls, *fields: Any) -> "_Placeholder":
        return super().__new__(cls)

    def __setstate__(self, fields: Any) -> None:
        pass


@functools.cache
def _placeholder_class(module: str, name: str) -> type:
    """Return the class that stands in for a removed one. It is made only when a pickle asks for it."""
    if not name[0].isupper():  # Tools that scan all modules look for other names, and must not find them.
        raise AttributeError(name)
    placeholder = type(name, (_Placeholder,), {"__module__": module})
    # JAX unpickles the structure of a pytree only if it knows all its classes.
    jax.tree_util.register_pytree_node(placeholder, lambda _: ((), None), lambda *_: placeholder())
    return placeholder


def restore() -> None:
    """Make the former names known. The modules of `RENAMED` must have been imported."""
    for former, present in RENAMED.items():
        former_module, former_name = f"evojit.{former}".split(":")
        present_module, present_name = f"evojit.{present}".split(":")
        setattr(sys.modules[former_module], former_name, getattr(sys.modules[present_module], present_name))

    for removed in REMOVED_MODULES:
        module = types.ModuleType(f"evojit.{removed}")
        vars(module)["__getattr__"] = functools.partial(_placeholder_class, module.__name__)
        sys.modules[module.__name__] = module
