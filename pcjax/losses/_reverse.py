"""The loss of the reverse mean model."""

from collections.abc import Callable

import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax.data import Visits


def reverse_least_squares(
    mean: Callable, visits: Visits, death_times: Array, probabilities: Array
) -> Array:
    r"""$\sum_k W_k \sum_j \{\Delta N_j - L(u_k - t_{j-1}) + L(u_k - t_j)\}^2$ (Hu, Liu, Zhang and
    Zhao 2023).

    L(s) is the mean number of events in the last s before death, and `probabilities` holds each
    subject's chance $W_k$ of dying at each of the `death_times` $u_k$.

    Args:
        mean: The mean function L, which takes an array of times.
        visits: The `Visits`.
        death_times: The possible times of death.
        probabilities: A table of subjects by those times.

    Returns:
        One value per subject.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> times, chances = pcjax.reverse.death_probabilities(data)
    >>> float(reverse_least_squares(lambda s: s, data.visits, times, chances)[0])
    1.0
    """
    earlier, later = (jnp.maximum(death_times - t[:, None], 0) for t in (visits.start, visits.time))
    errors = visits.count[:, None] - (mean(earlier) - mean(later))
    return visits.per_subject((jnp.asarray(probabilities)[visits.subject] * errors**2).sum(1))
