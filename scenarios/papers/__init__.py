"""The papers and problems: every known figure beside the one that epiloop computes."""

from pathlib import Path

from ...inputs.errors import InputError
from ...inputs.spec import look_up
from . import (
    angulo,
    barrier,
    britton,
    bubar,
    dengue,
    feng,
    grigorieva,
    periodic,
    rovenskaya,
    sereno,
    tuberculosis,
    vaccine_stock,
)
from .checks import Reproduction

PAPERS = {
    "rovenskaya": rovenskaya,
    "britton": britton,
    "feng": feng,
    "grigorieva": grigorieva,
    "sereno": sereno,
    "tuberculosis": tuberculosis,
    "dengue": dengue,
    "vaccine-stock": vaccine_stock,
    "bubar": bubar,
    "bin": periodic,
    "angulo": angulo,
    "barrier": barrier,
}

__all__ = ["Reproduction", "reproduce"]


def needs(paper: str) -> str | None:
    """In words, the inputs that a reproduction needs and that are not bundled."""
    return getattr(PAPERS[paper], "INPUTS", None)


def reproduce(paper: str, inputs: str | Path | None = None) -> Reproduction:
    """Compute the figures of a paper, by the name that `epiloop reproduce` takes.

    Only "bubar" takes `inputs`: the path of its authors' data.
    """
    name = look_up(paper, PAPERS, "paper")
    if (inputs is None) != (needs(name) is None):
        raise InputError(f"{name} needs {needs(name) or 'none'}.", "inputs")
    checks, charts = PAPERS[name].compute(*[] if inputs is None else [Path(inputs)])
    return Reproduction(name, PAPERS[name].CITATION, tuple(checks), tuple(charts))
