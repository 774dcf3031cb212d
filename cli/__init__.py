"""The `epiloop` command. Each subcommand is a thin call of a public function."""

from .app import main

__all__ = ["main"]
