"""Figures, tables for print, and the self-contained HTML report."""

from .cases import plot_advice, plot_backtest, plot_fit
from .choice import plot_choice
from .figures import (
    plot_differences,
    plot_estimates,
    plot_phase,
    plot_ranking,
    plot_suite,
    plot_tradeoff,
)
from .frontier import plot_frontier
from .html import rebuild_report, write_report
from .papers import plot_paper
from .printing import export, for_print, format_table

__all__ = [
    "export",
    "for_print",
    "format_table",
    "plot_advice",
    "plot_backtest",
    "plot_choice",
    "plot_differences",
    "plot_estimates",
    "plot_fit",
    "plot_frontier",
    "plot_paper",
    "plot_phase",
    "plot_ranking",
    "plot_suite",
    "plot_tradeoff",
    "rebuild_report",
    "write_report",
]
