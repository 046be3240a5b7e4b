"""Fitting events and death together."""

from collections.abc import Sequence
from typing import TypeAlias, cast

import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, DataWarning, check_choice, errors_called, warn
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Scalar
from pcjax._numerics.clusters import cluster_df, padded_clusters
from pcjax._preparing import Prepared, prepare
from pcjax.basis import ISpline, place_knots
from pcjax.data import EventData, PanelData, entry_of, feature_of
from pcjax.inference import check_bounded
from pcjax.joint._model import JointModel
from pcjax.joint._result import JointFit, Kept
from pcjax.joint._solving import FEWEST_DEATHS, LEAST_DISPERSION, Solved, solve_joint
from pcjax.processes import Baseline
from pcjax.results.base import check_converged
from pcjax.results.status import Status

Formula: TypeAlias = str | Sequence[str] | None
_FEW = 100  # subjects
_SHARED = 1.0  # the alpha to fall back on, with which one frailty multiplies both rates
# Deaths are fewer than events. This gives them a hazard of three straight pieces.
_DEATH_SPLINE = ISpline(n_knots=2, degree=2)
_NO_COINCIDENCE = 5  # deaths

_JOINT = declare.Declaration(
    name="fit_joint",
    takes="either",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.uses(
        "Rates are per time at risk, so the marginal mean is as if there were no episodes."
    ),
    deaths=declare.USES,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.USES,
    window=declare.USES,
    composite=declare.refuses(
        "Each death would count twice, as this model has them already. Give it the data without "
        "with_deaths_as_events (--deaths-as-events)."
    ),
)


def _model(data: PanelData | EventData, died: Array, shape: str) -> JointModel:
    xp, counted = namespace(data), data.weights > 0
    last_counted, last_followed = (data.rows.last * counted).max(), (data.followup * counted).max()
    of_events = of_deaths = None
    if shape == "spline":
        # A few visits that all share cannot tell more coefficients apart than their own number.
        of_events = place_knots(ISpline(degree=min(3, len(data.rows.distinct_times) - 1)), data)
        order = xp.argsort(data.followup)
        times, deaths = (xp.asarray(x)[order] for x in (data.followup, died * data.frequencies))
        of_deaths = _DEATH_SPLINE.placed(times, deaths, last_followed, 0)
    return JointModel(
        events=Baseline(shape=shape, oldest=last_counted, spline=of_events),
        deaths=Baseline(shape=shape, oldest=last_followed, spline=of_deaths),
        exact=isinstance(data, EventData),
        may_enter_late=not data.rows.whole or bool(feature_of(data, "window")),
    )


def _laid_out(data: PanelData | EventData, died: Array, z: Array, x: Array) -> PanelData:
    """Either kind of data as padded rows, with the columns that the loss reads."""
    rows = data.rows.padded
    columns = {"z": z, "x": x, "died": died, "entry": entry_of(data)}
    laid = PanelData.from_visits(
        {"count": rows}, 0, rows.pad(data.weights), rows.pad(data.followup)
    )
    return laid.with_covariates({name: rows.pad(values) for name, values in columns.items()})


def _warn_of_times_of_death(data: PanelData | EventData, died: Array) -> None:
    """With no column for it, a death is put at the last visit. A file may list it as an event."""
    if isinstance(data, EventData) and is_concrete(data):
        rows = data.rows
        at_end = rows.count * rows.mask * (rows.time == data.followup[rows.subject])
        has_event = np.bincount(rows.subject, at_end, data.n_subjects)[died > 0] > 0
        if has_event.all() and len(has_event) >= _NO_COINCIDENCE:
            warn(
                "Every death comes with an event at its very time. If the events include the "
                "deaths, this model counts them twice, so leave them out of event=.",
                DataWarning,
            )
    if isinstance(data, PanelData) and is_concrete(data):
        roles = () if data.reading is None else data.reading.columns.values()
        if "end of follow-up" not in roles and (data.followup == data.visits.last)[died > 0].all():
            warn(
                "Every death is at its subject's last visit. If they came later, that biases this "
                "model, so read their times with followup=.",
                DataWarning,
            )


def _review(
    ready: Prepared, solved: Solved, dispersion: Array, deaths: Array, wanted: bool
) -> list[str]:
    """Warn of a known fit. Returns the notes that it must carry."""
    reason = Status(int(solved.found.status)).reason
    check_converged(solved.found.converged, "The joint model", f"{reason} Try shape='power'.")
    ready.warn_if_few(_FEW)
    if not wanted or solved.alpha_is_free or not solved.found.converged:
        return []
    cause = "The data say too little of how the frailty bears on death"
    if deaths < FEWEST_DEATHS:
        cause = f"There are only {deaths:g} deaths"
    elif dispersion <= LEAST_DISPERSION:
        cause = "The subjects' events show no frailty"
    note = f"{cause}, so alpha was not estimated but held at {_SHARED:g}."
    warn(f"{note} To see how much that matters, try other values with alpha=.")
    return [note]


def fit_joint(
    data: PanelData | EventData,
    formula: Formula = None,
    death_formula: Formula = None,
    shape: str = "spline",
    alpha: Scalar | None = None,
    se: str = "robust",
    *,
    cluster: str | None = None,
) -> JointFit:
    r"""Fit events and death together, by the joint frailty model (Liu, Wolfe and Huang 2004).

    Given a gamma frailty u of mean 1, events come at the rate $u e^{\beta'z} d\Lambda(t)$, and
    death at the rate $u^\alpha e^{\gamma'x} dH(t)$. So the ratios compare subjects of equal
    frailty, and hold even if the frailest die sooner in one group than in another.

    Args:
        data: Event or panel data, read with `died=`.
        formula: The covariates z of the events, as in `fit_proportional_means`.
        death_formula: The covariates x of death. By default the same; "" for none.
        shape: Of both baselines: "spline", or "power" for scale $t^{shape}$.
        alpha: A value at which to hold it; 0 makes events and death unrelated. By default it is
            estimated. If the frailty or the deaths are too few for that, it is held at 1, with a
            warning, and `alpha_estimated` is False.
        se: "robust" (or "sandwich"), or "model" for the observed information.
        cluster: The column of clusters, if subjects within one are not independent. The errors
            are then robust.

    Returns:
        A `JointFit`.

    >>> import pcjax
    >>> fit = fit_joint(pcjax.datasets.bladder(), "number")
    >>> fit.estimates().names
    ('events: number', 'deaths: number', 'dispersion', 'alpha')
    """
    check_choice("shape", shape, ("spline", "power"))
    se = errors_called(se, ("robust", "model"))
    ready = prepare(_JOINT, data, formula=formula or None, cluster=cluster)
    data = cast(PanelData | EventData, ready.data)
    of_death = (
        ready if death_formula is None else prepare(_JOINT, data, formula=death_formula or None)
    )
    if getattr(data, "died", None) is None:
        raise DataError("This needs deaths. Read the data with died=, or use fit_process.")
    died = cast(Array, data.died) * (data.weights > 0)
    deaths, at_zero = data.frequencies @ died, (died > 0) & (data.followup <= 0)
    valid = of_death.valid & require(deaths > 0, "Nobody died. Use fit_process with frailty=True.")
    valid &= require(
        ~at_zero,
        lambda: f"{data.describe(at_zero.argmax())} died at time 0. Leave it out with subset.",
    )
    _warn_of_times_of_death(data, died)
    held = namespace(alpha).asarray(_SHARED if alpha is None else alpha, float)
    message = f"alpha must be one finite number, not {alpha!r}."
    valid &= require(held.ndim == 0 and namespace(held).isfinite(held), message, ValueError)

    (of_z, z), (of_x, x) = ready.scaled(), of_death.scaled()
    model, laid = _model(data, died, shape), _laid_out(data, died, z, x)
    codes = padded_clusters(ready.clusters, laid.visits.n_subjects)
    robust, wanted = (
        se == "robust" or codes is not None,
        (alpha is None) & (deaths >= FEWEST_DEATHS),
    )
    corrected("fit_joint", (0, 5))
    solved = to_host(solve_joint(model, laid, codes, held, wanted, robust))
    check_bounded(solved.infinite[0], ready.names)
    check_bounded(solved.infinite[1], of_death.names, "deaths")
    result = JointFit(
        se="robust" if robust else "model",
        alpha_estimated=solved.alpha_is_free,
        log_likelihood=solved.log_likelihood,
        converged=solved.found.converged & ~(solved.infinite[0].any() | solved.infinite[1].any()),
        error_df=cluster_df(data.weights, ready.clusters),
        _vector=solved.found.vector,
        _cov=solved.found.cov,
        _model=model,
        _designs=(ready.columns, of_death.columns),
        _scalings=(tuple(of_z), tuple(of_x)),
        _kept=Kept(data, z, x),
    )
    known = is_concrete(solved)
    notes = _review(ready, solved, result.dispersion, deaths, alpha is None) if known else []
    return ready.finish(result, valid, notes=notes)
