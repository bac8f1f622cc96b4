"""Warnings about a regression whose minimum does not exist, or is not what was wanted."""

import numpy as np

from sapalm_lib.losses import Categorical, Logistic, Ordinal, Poisson, Quantile
from sapalm_lib.tuned.regression.points import Fitted, Objective


def about(of: Objective, point: Fitted) -> list[str]:
    """Of a finished fit."""
    return [remark for remark in (lack_of_minimum(of, point), _too_smooth(of, point)) if remark]


def lack_of_minimum(of: Objective, point: Fitted) -> str | None:
    """These losses only approach their infimum, as a prediction grows without end."""
    if not isinstance(of.loss, Logistic | Categorical | Ordinal | Poisson):
        return None
    by_level = of.observed.reshape(of.loss.width, -1)
    if isinstance(of.loss, Poisson | Ordinal):
        is_alike = not by_level.any()
    else:
        is_alike = bool((np.ptp(by_level, axis=1) == 0).any())
    if is_alike and of.design.intercepts:
        return (
            f"b has only one class or value, or lacks a level of {of.loss}, so the best intercept "
            "is infinite. Check b, and the loss's levels."
        )
    if not point.x.any() or of.regs.value(2 * point.x) > point.penalty:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        rises = of.values(2 * point.predictions, 1) - of.values(point.predictions, 1)
    if (rises <= 0).all() and rises.any():
        return (
            "The features separate the classes perfectly, so there is no minimum, and the "
            "coefficients only grow. Add a penalty, such as reg=prox.Ridge(0.01)."
        )
    return None


def _too_smooth(of: Objective, point: Fitted) -> str | None:
    """Within its rounded corner, the loss is least squares."""
    if not isinstance(of.loss, Quantile):
        return None
    residuals = of.observed - point.predictions
    share_below = np.mean(residuals < 0)
    if np.mean(abs(residuals) < of.loss.smooth) < 0.25 or abs(share_below - of.loss.q) < 0.03:
        return None
    return (
        f"The fit lies above {share_below:.0%} of b, where q is {of.loss.q:g}, since "
        f"smooth={of.loss.smooth:g} is wide beside the residuals. Pass a smaller one, such as "
        f"{0.02 * abs(residuals).mean():.1g}."
    )
