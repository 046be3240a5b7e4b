"""The compiled fit of the transformation and additive models, through all three stages."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, sum_by
from pcjax.basis import StepCurve
from pcjax.inference import (
    covariance,
    effective_df,
    linearize,
    unbounded,
)
from pcjax.regression._stages import Inputs, Parameters, Stages


def _visit_dispersion(
    stages: Stages, models: list, weights: Array, gamma: Array
) -> tuple[Array, Array]:
    """The moment estimate of a frailty's variance in the numbers of visits, and its z score."""
    seen = expected = jnp.zeros(len(weights))
    for stream, (_, stratum) in zip(stages.streams, models):
        spent = stratum.integrals(stratum.baseline_jumps(gamma)) * jnp.exp(stream.z @ gamma)
        expected += sum_by(stream.paths.subject, spent, len(weights))
        seen += stream.visits.per_subject(1.0 * stream.visits.mask)
    excess = (seen - expected) ** 2 - seen
    return divide(weights @ excess, weights @ expected**2), divide(
        weights @ excess, jnp.sqrt(weights @ excess**2)
    )


@kernel()
def fit_stages(inputs: Inputs) -> dict:
    stages, weights = Stages(inputs), inputs.weights

    def parameters(w: Array) -> tuple[Array, tuple]:
        solved, status = stages.solve(w)
        return jnp.concatenate(solved), (solved, status)

    _, effects, (solved, status) = linearize(parameters, weights, has_aux=True)
    effects = Parameters(*jnp.split(effects, np.cumsum([len(p) for p in solved[:2]]), axis=1))
    spreads = stages.spreads()
    coef = Parameters(*(p / spread for p, spread in zip(solved, spreads)))

    fixed_weights, fixed = lax.stop_gradient((weights, solved))
    models = stages.visit_models(fixed_weights, fixed.death)
    baselines = []
    for index, (stream, model) in enumerate(zip(stages.streams, models)):
        u, _ = stages.residuals(
            stream, model, fixed_weights, fixed.visit, fixed.mean, stream.x[:, :1]
        )
        own = coef.mean.reshape(len(models), -1)[index] if inputs.by_type else coef.mean
        u -= stages.scaling.centre @ own
        values = jnp.where(
            model.stratum.events > 0, u if inputs.link.value.kind == "log" else jnp.exp(u), 0
        )
        latest = lax.cummax(jnp.where(model.stratum.events > 0, jnp.arange(len(u)), 0))
        baselines.append(StepCurve(times=stream.visits.distinct_times, values=values[latest]))

    first = stages.streams[0]
    with_events = weights[first.visits.subject] * (first.visits.total > 0)
    infinite = Parameters(
        death=jnp.zeros(0, bool)
        if inputs.lives is None
        else unbounded(first.z[first.paths.last], weights * inputs.lives.event, solved.death),
        visit=jnp.zeros(0, bool),
        mean=unbounded(first.x[first.paths.of_visit], with_events, solved.mean)
        & (inputs.link.value.kind != "log"),
    )
    return {
        "coef": coef,
        "cov": Parameters(
            *(
                covariance(e / spread, weights, inputs.cluster)
                for e, spread in zip(effects, spreads)
            )
        ),
        "df": effective_df(effects.mean, weights, inputs.cluster),
        "status": status,
        "infinite": infinite,
        "baselines": tuple(baselines),
        "dispersion": _visit_dispersion(stages, models, fixed_weights, fixed.visit),
        "linearised": (solved, effects),
        "covered": jnp.array([model.exposure.covered for model in models]).all(),
        "history_varies": stages.scaling.spread[stages.n_covariates :] > 0,
    }


def fit_with_few_deaths(inputs: Inputs) -> dict:
    """A trace keeps a row for all to die. Mostly a third will do, and then is a third the work."""
    lives, slots = inputs.lives, inputs.death_slots
    if lives is None or slots is None or is_concrete(slots) or inputs.pieces or len(slots) < 192:
        return fit_stages(inputs)
    third = len(slots) // 3
    few = inputs._replace(death_slots=slots[:third])
    return lax.cond(
        slots[third] == len(lives.grid), lambda: fit_stages(few), lambda: fit_stages(inputs)
    )
