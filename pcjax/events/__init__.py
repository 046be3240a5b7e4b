"""Exact event times: counting processes, and the mean number of events with or without deaths."""

from pcjax._core.released import shown_names
from pcjax.events._mean import CostMean, EventMean, EventMeans, fit_event_mean
from pcjax.events._processes import Processes

__all__ = ["CostMean", "EventMean", "EventMeans", "Processes", "fit_event_mean"]

__dir__ = shown_names(__name__)
