"""Scenario files: finding, reading and writing them, and changing their keys."""

import re
import tomllib
import warnings
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..inputs import limits
from ..inputs.errors import InputError, suggest
from ..inputs.spec import canonical
from ..inputs.text import decode, read_limited
from .plugins import reference

BUNDLED = Path(__file__).parent / "bundled"

_HINTS = (
    (
        r"=\s*-?\d+,\d|\[\s*\d+,\d+\s*;",
        "Write numbers with a decimal point, and no thousands separators.",
    ),
    (r"=\s*-?[\d.]+\s*%", "Write a share, not a percentage: 0.75 for 75%."),
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'Use straight quotes ("), not curly ones.'),
    (r"[\u00a0\u202f\u200b\u2212\u2013]", "The line holds a special space or dash. Type it again."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r'=\s*"[^"]*\\', "In a path, write / for each backslash, or use single quotes."),
    (r"[=\[,]\s*-?\.\d|\d\.(\s|$)", "Write a digit on both sides of a decimal point: 0.5."),
    (r"=\s*[A-Za-z]", 'Put text in quotes: "sir".'),
    (r"^\s*\w+\s*:", "Write key = value, not key: value."),
)


def bundled() -> dict[str, str]:
    """Give the title of each bundled scenario, by name."""
    paths = sorted(BUNDLED.glob("*.toml"))
    return {path.stem: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for path in paths}


def bundled_text(name: str) -> str:
    """Give a bundled scenario's TOML, to start from, or the example case file "simulated-cases"."""
    if canonical(name) == "simulated_cases":
        return (BUNDLED / "simulated-cases.csv").read_text(encoding="utf-8")
    for known in bundled():
        if canonical(known) == canonical(name):
            return (BUNDLED / f"{known}.toml").read_text(encoding="utf-8")
    raise InputError(f"no file or bundled scenario is called '{name}'. {suggest(name, bundled())}")


def read(source: str | Path) -> tuple[dict[str, Any], Path]:
    """The tables of a file or bundled scenario, and the folder that its paths start from."""
    path = Path(source)
    if not path.is_file() and not path.suffix and len(path.parts) == 1:
        if canonical(str(source)) == "simulated_cases":
            raise InputError(f"'{source}' is a case file, not a scenario. See `epiloop fit`.")
        return tomllib.loads(bundled_text(str(source))), Path()
    data = read_limited(path, limits.SCENARIO_BYTES)
    try:
        text, note = decode(data)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if note:
        warnings.warn(f"{source}: {note}", UnicodeWarning, stacklevel=3)
    try:
        return tomllib.loads(text), path.parent
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid TOML: {error}.{_hint(text, str(error))}") from None


def _hint(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.rstrip("\n").split("\n")[int(found[1]) - 1 if found else -1].strip(" \t")
    if "overwrite" in message or "twice" in message:
        return f" The line `{line[:80]}` repeats a key or table. Keep one."
    advice = next((advice for pattern, advice in _HINTS if re.search(pattern, line)), "")
    return f" The line is `{line[:80]}`. {advice}".rstrip()


def parse_value(text: str) -> Any:
    """A value as TOML would read it, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return {"true": True, "false": False}.get(text.strip().lower(), text.strip())


def changed(table: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of nested tables with each dotted key set. A value of None removes its key."""
    for key, value in changes.items():
        parts = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|([^."]+)', key)]
        if not parts:
            raise InputError("a change needs a key, as in model.r0=3.")
        table = _set(table, [part.strip() for part in parts], value, key)
    return table


def _set(
    table: Any, parts: list[str], value: Any, key: str, above: tuple[str, ...] = ()
) -> dict[str, Any]:
    if isinstance(table, str) and key.lower().endswith(".estimator." + parts[0].lower()):
        table = {"kind": table}
    if not isinstance(table, dict):
        raise InputError(f"'{parts[0]}' cannot be set inside {table!r}, which is not a table.", key)
    spellings = [name for name in table if canonical(name) == canonical(parts[0])]
    name = parts[0] if parts[0] in table else (*spellings, parts[0])[0]
    result = dict(table)
    new_policy = list(map(canonical, above)) == ["policies"] and len(parts) > 1 and not spellings
    if new_policy and canonical(parts[1]) != "controller":
        raise InputError(
            f"no policy is called '{parts[0]}'. {suggest(parts[0], table)} Quote a name that has a "
            "dot, and give a new policy its controller first.",
            key,
        )
    if len(parts) > 1:
        result[name] = _set(table.get(name, {}), parts[1:], value, key, (*above, name))
    elif value is None:
        result.pop(name, None)
    else:
        result[name] = value
    return result


def plain(value: Any) -> Any:
    """Tables as JSON and TOML can hold them. A function or class becomes its name."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float) else reference(value)


def to_toml(table: dict[str, Any]) -> str:
    """Tables as the text of a scenario file."""
    return tomli_w.dumps(plain(table))
