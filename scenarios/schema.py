"""The JSON Schema of scenario files, for editors. It is built from the classes that check them."""

from typing import Any

from ..inputs.spec import Spec
from .plugins import CONTROLLERS, ESTIMATORS, MODELS, Family
from .policy import Policy
from .scenario import Scenario


def schema() -> dict[str, Any]:
    """The schema. It holds the usual spellings; the loader also takes other letter case."""
    definitions: dict[str, Any] = {}

    def of(kind: type[Spec]) -> dict[str, Any]:
        found = kind.model_json_schema()
        definitions.update(found.pop("$defs", {}))
        return found

    def named(family: Family) -> dict[str, Any]:
        own = {"type": "string", "description": "file.py:Name, or an installed name"}
        return {"anyOf": [{"enum": list(family.built_in)}, own]}

    def tables(family: Family, key: str, shared: dict[str, Any]) -> dict[str, Any]:
        """A table whose other keys depend on the built-in that `key` names."""
        cases = []
        for name, kind in family.built_in.items():
            options = of(kind)
            options["properties"] |= dict.fromkeys([key, *shared], True)
            cases.append({"if": {"properties": {key: {"const": name}}}, "then": options})
        properties = {key: named(family), **shared}
        return {"type": "object", "required": [key], "properties": properties, "allOf": cases}

    settings = {
        key: of(Policy)["properties"][key]
        for key in ("every", "delay", "modulate", "assumes", "shield", "tune", "options")
    }
    estimator = {"anyOf": [named(ESTIMATORS), tables(ESTIMATORS, "kind", {})]}
    policy = tables(CONTROLLERS, "controller", {"estimator": estimator, **settings})
    whole = of(Scenario)
    whole["properties"]["model"] = tables(MODELS, "kind", {})
    whole["properties"]["policies"] = {
        "type": "object",
        "minProperties": 1,
        "additionalProperties": {"if": {"type": "string"}, "then": True, "else": policy},
    }
    for unused in ("Model", "Policy"):
        del definitions[unused]
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | whole | {"title": "epiloop scenario", "$defs": definitions}
