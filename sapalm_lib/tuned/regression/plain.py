"""A regression as Algorithms 1 and 2 take it: its functions, and each worker's data."""

import numpy as np

from sapalm_lib.noise import Minibatch, VarianceReduced
from sapalm_lib.solver import oracle
from sapalm_lib.steps import Noise
from sapalm_lib.tuned.regression import functions
from sapalm_lib.tuned.regression.functions import Predictor, Statement
from sapalm_lib.tuned.regression.points import Objective
from sapalm_lib.utils.buffers import aligned

_FLOAT = np.dtype(np.float64)
_ROW_COST = 2  # a cell of a row drawn at random takes as long as so many of a column


def new_functions(objective: Objective, noise: Noise) -> oracle.Functions:
    """With a function for L_j only where that depends on x."""
    names = ["value", "gradient", "stochastic_gradient", "follow"]
    constants = objective.unit_constants
    if objective.has_fixed_constants:
        constants = objective.loss.lipschitz * constants
    else:
        names.append("block_lipschitz")
    view = new_view(objective, noise)
    kernels = {name: (getattr(functions, name), view) for name in names}
    return oracle.bound(objective.regs.penalties, constants, kernels)


def new_view(objective: Objective, noise: Noise) -> Predictor:
    """For a fit with this noise."""
    design, loss = objective.design, objective.loss
    statement = Statement(
        columns=design.columns,
        penalties=objective.regs.penalties,
        observed=objective.observed,
        baseline=objective.baseline,
        loss=loss.address(),
        parameters=loss.parameters,
        shares=objective.shares,
        is_squared=objective.is_squared,
        has_bound=loss.lipschitz < np.inf,
    )
    return Predictor(
        statement,
        rows=design.rows if _suits_rows(objective, noise) else design.columns._replace(samples=0),
        seen=aligned((len(design.variables),), _FLOAT),
        predictions=aligned((design.size,), _FLOAT),
        table=aligned((functions.CELL + 1, functions.CHUNK), _FLOAT),
        buffers=objective.regs.buffers(4),
    )


def _suits_rows(objective: Objective, noise: Noise) -> bool:
    """Whether the batch stays so small that its rows cost less than one column."""
    if isinstance(noise, VarianceReduced) or (isinstance(noise, Minibatch) and noise.alpha == 0):
        design = objective.design
        is_small = _ROW_COST * noise.batch * design.width < design.samples
        return is_small and objective.has_fixed_constants
    return False
