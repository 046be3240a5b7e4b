"""Plots, exported tables and the HTML report. No statistics are computed here."""

from pcjax.present._export import to_csv, to_json, write_plot, write_table
from pcjax.present._report import report

__all__ = ["report", "to_csv", "to_json", "write_plot", "write_table"]
