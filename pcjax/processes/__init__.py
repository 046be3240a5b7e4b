"""Parametric event processes: their fit, tests for trend, and forecasts."""

from pcjax._core.released import shown_names
from pcjax.processes._fit import fit_process
from pcjax.processes._forecast_result import Backtest, Forecast
from pcjax.processes._result import ProcessFit
from pcjax.processes._shapes import Baseline as Baseline
from pcjax.processes._trend import trend_test

__all__ = ["Backtest", "Forecast", "ProcessFit", "fit_process", "trend_test"]

__dir__ = shown_names(__name__)
