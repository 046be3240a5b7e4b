"""A fit's log-likelihood, and the number of parameters that an information criterion charges."""

import jax

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import Tree, namespace, static, to_host
from pcjax._core.types import Array
from pcjax.inference._errors import Errors
from pcjax.inference._own_model import OwnModel, penalties_at
from pcjax.inference._unknowns import Unknowns


class Likelihood(Tree):
    value: Array
    parameters: Array  # those that were estimated, but for a step curve's values
    effective: Array  # fewer, under a penalty
    subjects: Array
    is_plain: bool = static()  # whether twice its ratio has the chi-square law, unadjusted
    no_criteria: str = static("")  # why it has none

    def criterion(self, charge: Array | float) -> Array:
        if self.no_criteria:
            raise ValueError(f"{self.no_criteria} Compare such fits by pcjax.cross_validate.")
        return charge * self.effective - 2 * self.value


@kernel()
def _lost_to_penalty(model: OwnModel, x: Array, bread: Array) -> Array:
    """The trace of the penalty's curvature over the whole (Gray 1992)."""
    return (bread * jax.hessian(model.penalty_at)(x)).sum()


def _why_no_criteria(model: OwnModel, errors: Errors | None) -> str:
    if Unknowns(model.start).size:
        return "A step curve has no fixed number of parameters, so it has no AIC or BIC."
    if model.data.weight_kind == "sampling":
        return "With sampling weights the loss is no likelihood, so it has no AIC or BIC."
    if model.penalty is not None and errors is None:
        return "Under a penalty, only a fit with errors has an AIC or a BIC."
    return ""


def likelihood_of(model: OwnModel, x: Array, value: Array, errors: Errors | None) -> Likelihood:
    """At the solution x, where the loss with its penalties has this `value`."""
    is_free = (model.lower < model.upper)[Unknowns(model.start).size :]
    if model.l1 is not None:  # Zou, Hastie and Tibshirani (2007)
        is_free = is_free & ((x != 0) | (model.l1 == 0))
    no_criteria, effective = _why_no_criteria(model, errors), 1.0 * is_free.sum()
    if model.penalty is not None and errors is not None and not no_criteria:
        effective = effective - to_host(_lost_to_penalty(model, x, errors.bread))
    found = Likelihood(
        value=penalties_at(model, x) - value,
        parameters=is_free.sum(),
        effective=effective,
        subjects=namespace(model.data).sum(model.data.frequencies),
        is_plain=model.cluster is None and model.penalty is None and model.l1 is None,
        no_criteria=no_criteria,
    )
    return to_host(found)
