"""The Monte Carlo runner. It knows no method, only functions of a key and of data."""

from pcjax._core.released import shown_names
from pcjax.studies._checkpoint import load_study
from pcjax.studies._cluster import Cluster
from pcjax.studies._monte_carlo import monte_carlo
from pcjax.studies._replicate import replicate_key
from pcjax.studies._study import Study

__all__ = ["Cluster", "Study", "load_study", "monte_carlo", "replicate_key"]

__dir__ = shown_names(__name__)
