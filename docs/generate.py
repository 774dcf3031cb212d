"""Write docs/api.md and docs/scenario.schema.json from the code: `make docs`."""

import ast
import importlib
import inspect
import json
import re
from itertools import pairwise
from pathlib import Path

from epiloop.inputs.spec import Spec
from epiloop.plant import ByGroup
from epiloop.scenarios.schema import schema

MODULES = [
    "epiloop.plant",
    "epiloop.plant.sir",
    "epiloop.estimators",
    "epiloop.estimators.cases",
    "epiloop.controllers",
    "epiloop.controllers.theory",
    "epiloop.scenarios",
    "epiloop.scenarios.contracts",
    "epiloop.scenarios.gym",
    "epiloop.report",
]


_NOT_BUILT_BY_USERS = {"InputError", "GoalError", "ContractError", "Controller", "Estimator"}
_NOT_BUILT_BY_USERS |= {"Results", "Sweep", "Benchmark", "Reproduction", "Fit", "Advice"}
_NOT_BUILT_BY_USERS |= {
    "Course",
    "CaseSeries",
    "ModelWarning",
    "ContactsWarning",
    "Backtest",
    "Problem",
    "Solution",
    "Explanation",
    "Tuning",
}
_BY_GROUP = "The type of a parameter that takes one number, a list, or a table by group."


def public():
    """(module, name, object) for all that is public."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                yield module, name, thing


def signature(thing):
    """Parameters and defaults, without annotations."""
    if inspect.isclass(thing) and issubclass(thing, Spec) and "__init__" not in vars(thing):
        fields = (
            name
            if field.is_required()
            else f"{name}={_short(field.get_default(call_default_factory=True))}"
            for name, field in thing.model_fields.items()
        )
        more = ["**keys"] * (thing.model_config["extra"] == "allow")
        return f"(*, {', '.join([*fields, *more])})".replace("*, )", ")")
    if thing is ByGroup or thing.__name__ in _NOT_BUILT_BY_USERS:
        return ""
    found = inspect.signature(
        thing.__init__ if inspect.isclass(thing) and issubclass(thing, Spec) else thing
    )
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def _short(value):
    return f"{type(value).__name__}()" if isinstance(value, Spec) else repr(value)


def attributes(kind):
    """(name, docstring) for the described attributes of a dataclass or named tuple."""
    for base in kind.__mro__ if not issubclass(kind, Spec) else ():
        if base.__module__.startswith("epiloop"):
            body = ast.parse(inspect.getsource(base)).body[0].body
            for field, after in pairwise(body):
                if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                    yield field.target.id, after.value.value


def members(kind):
    """(name with signature, docstring) for a class's own public methods and properties."""
    ours = [
        base for base in kind.__mro__ if base.__module__.startswith("epiloop") and base is not Spec
    ]
    names = dict.fromkeys(name for base in ours for name in vars(base) if name[0] != "_")
    for name in names:
        member = inspect.getattr_static(kind, name)
        if (
            name in _HIDDEN.get(kind.__name__, ())
            or name.startswith("model_")
            or name in ("check", "abilities")
        ):
            continue
        if inspect.isfunction(member) or isinstance(member, classmethod):
            yield name + signature(getattr(kind, name)), inspect.getdoc(getattr(kind, name))
        elif isinstance(member, property) or type(member).__name__ == "cached_property":
            yield name, inspect.getdoc(member)


_HIDDEN = {
    "Scenario": ("table", "knowledge", "knowledge_of", "plant", "since"),
    "Policy": ("planner", "table", "period", "abilities"),
    "Goal": ("limits", "limits_size"),
    "Weights": ("effort_of", "objective"),
    "Delay": ("weights", "stretched"),
    "Outbreak": (
        *("at", "growing", "worth_suppressing", "payoff", "lowest_r", "r_at", "level_for"),
        *("to_peak", "to_end"),
    ),
    "Truth": (
        "prior",
        "true_reporting",
        "drawn_reporting",
        "simulator",
        "simulator_options",
        "table",
    ),
    "Uncertainty": ("distributions", "transmission_jumps"),
    "Distribution": ("value",),
    "Reporting": ("factors", "names", "channels"),
    "Schedule": ("arrays", "spent_by"),
    "Knowledge": ("prior", "has_artefacts"),
    **dict.fromkeys(("InputError", "GoalError"), ("under",)),
    **dict.fromkeys(("Census", "Stream"), ("channel",)),
    **dict.fromkeys(("Perfect", "Clairvoyant"), ("reveal",)),
    **dict.fromkeys(
        ("Model", "GroupedModel", "SIR", "SEIR", "SEIJR", "Hospital", "Rollout"),
        ("dynamics", "disease_free_state"),
    ),
}
"""Members that the package's own folders call on each other, and which may change."""


def reference():
    lines = [
        "# API reference",
        "",
        "Generated by `make docs`. What is listed here is public, and keeps working in later",
        "releases. Classes of settings are frozen, and `.replace(key=value)` gives a changed copy.",
    ]
    heading, described = None, set()
    for module, name, thing in public():
        if module is not heading:
            lines += ["", f"## `{(heading := module).__name__}`", "", inspect.getdoc(module)]
        text = re.sub(r"\n(Args:\n)((?:    .*\n?)+)", _arguments, inspect.getdoc(thing) or "")
        text = _BY_GROUP if thing is ByGroup else text
        lines += ["", f"### `{name}`", "", f"`{name}{signature(thing)}`", "", text.rstrip()]
        items = []
        if inspect.isclass(thing):
            fields = thing.model_fields.items() if issubclass(thing, Spec) else ()
            items = [(key, field.description) for key, field in fields]
            items += [*attributes(thing), *members(thing)]
        items = [item for item in items if item[1] and item not in described]
        described.update(items)  # an inherited member is described where it first appears
        lines += [""] * bool(items) + [
            f"- `{key}`: {' '.join(text.split())}" for key, text in items
        ]
    return "\n".join(lines) + "\n"


def _arguments(match):
    entries = re.split(r"^    (?=\w+: )", match[2], flags=re.MULTILINE)[1:]
    return "\n" + "".join(
        "- `{}`: {}\n".format(*" ".join(e.split()).split(": ", 1)) for e in entries
    )


def files():
    return {"api.md": reference(), "scenario.schema.json": json.dumps(schema(), indent=1) + "\n"}


if __name__ == "__main__":
    for name, text in files().items():
        (Path(__file__).parent / name).write_text(text, encoding="utf-8")
