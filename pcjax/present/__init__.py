"""Plots, exported tables and the HTML report. No statistics are computed here."""

from pcjax._core.released import shown_names
from pcjax.present._export import to_csv, to_json, write_plot, write_table
from pcjax.present._report import report
from pcjax.present._supported import supported

__all__ = ["report", "supported", "to_csv", "to_json", "write_plot", "write_table"]

__dir__ = shown_names(__name__)
