"""List the public interface. `python interface.py > interface.json` records a release's."""

import argparse
import dataclasses
import inspect
import json

import jaxlik as jl
from jaxlik.cli.main import parser
from jaxlik.io.saved import Saved


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [f"{each.kind.name} {each.replace(annotation=each.empty)}" for each in parameters]


def interface():
    """The arguments of each public function, class and method, and each command's flags."""
    public = {kind.__name__: kind for kind in Saved.__subclasses__()}
    results = set(public)
    for module in (jl, jl.models, jl.datasets):
        public |= {name: getattr(module, name) for name in module.__all__}
    found = {}
    for name, value in public.items():
        made_by_users = name not in {*results, "Problem", "Status"}
        found[name] = arguments(value) if made_by_users else []
        if isinstance(value, type) and not issubclass(value, Exception | int):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for member in sorted({*dir(value), *(field.name for field in fields)}):
                if not member.startswith(("_", "tree_")):
                    found[f"{name}.{member}"] = arguments(getattr(value, member, None))
    found |= {f"Status.{each.name}={each.value}": [] for each in jl.Status}
    (commands,) = (
        each for each in parser()._actions if isinstance(each, argparse._SubParsersAction)
    )
    for name, command in commands.choices.items():
        for action in command._actions:
            found |= {f"jaxlik {name} {flag}": [] for flag in action.option_strings}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
