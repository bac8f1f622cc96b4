"""Newton's step on the variables that no kink or bound holds, by a direct solve.

Coordinate descent crawls where columns are nearly dependent, and this does not. It knows the
regularizers only through their prox, whose Jacobian P is 0 for a variable that is held, 1 for a
free one under a linear penalty, and in between under a curved one.
"""

import numpy as np

from sapalm_lib.solver.blocks import Penalties, block, project, prox, total_penalty
from sapalm_lib.tuned.regression.points import Fitted, Objective
from sapalm_lib.tuned.regression.quadratic import NewtonModel
from sapalm_lib.tuned.regression.working_set import WorkingSet
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel

MOST_VARIABLES = 2000
_OVERHEAD = 4e6  # multiply-adds take as long as the calls of NumPy
_SPACING = 1e-5  # of the finite differences, as a share of a block's size
_LEAST_PULL = 1e-7  # of a prox, as the same share
_RIDGE = 1e-14  # on the Hessian's diagonal, since columns may be dependent
_MOST_WORK = 1e10  # multiply-adds for the solves of one step
_FLOOR = 1e-9  # of the loss's curvature, as a share of the safe one


def blocks_in_play(of: Objective, chosen: WorkingSet, x: Array) -> Array:
    """The members, or only those that are not zero if they are many; and any intercepts."""
    blocks = chosen.blocks
    if len(chosen.variables) > 64:
        firsts = np.cumsum(chosen.sizes) - chosen.sizes
        blocks = blocks[np.logical_or.reduceat(x[chosen.variables] != 0, firsts)]
    m = len(of.regs.sizes)
    return np.append(blocks, np.arange(m - of.design.intercepts, m))


def work_of(of: Objective, blocks: Array) -> float:
    """About how many multiply-adds a step takes."""
    count = int(of.regs.sizes[blocks].sum())
    if not 0 < count <= MOST_VARIABLES:
        return np.inf
    cells = of.design.costs[of.regs.offsets[blocks]].mean() / of.design.cell_cost
    return float(_OVERHEAD + count**2 * (cells + count))


def improved(of: Objective, point: Fitted, chosen: WorkingSet, blocks: Array) -> Fitted:
    """A point that is no worse."""
    offsets, sizes = of.regs.offsets, of.regs.sizes[blocks]
    variables = np.concatenate([np.arange(offsets[j], offsets[j + 1]) for j in blocks.tolist()])
    own = of.regs.penalties
    penalties = own._replace(offsets=np.append(0, np.cumsum(sizes)), kinds=own.kinds[blocks])
    H = of.design.gram(variables, NewtonModel(of, point, chosen, _FLOOR).weights)
    g = of.design.mean_products(variables, point.slopes, point.threads)
    x = point.x.copy()
    with np.errstate(all="ignore"):
        x[variables] = _descended(penalties, H, g, x[variables])
        end = Fitted(of, x, point.threads)
        trials = (point.towards(end, 0.3**k) if k else end for k in range(8))
        return next((trial for trial in trials if trial.objective < point.objective), point)


def _descended(penalties: Penalties, H: Array, g: Array, start: Array) -> Array:
    """On the quadratic with this Hessian and this gradient at start, plus the penalties."""

    def model(x: Array) -> float:
        value = (x - start) @ (g + 0.5 * H @ (x - start)) + total_penalty(penalties, x)
        return float(value) if np.isfinite(value) else np.inf

    # A proximal step that is safe for all the blocks at once gives the penalties' slopes.
    sizes = np.diff(penalties.offsets)
    traces = np.add.reduceat(H.diagonal(), penalties.offsets[:-1])
    gammas = 1 / (len(sizes) * np.where(traces > 0, traces, 1.0))
    v = start - gammas.repeat(sizes) * g
    x = _proximal_point(penalties, v, gammas)
    v, gammas = _resolved(penalties, v, x, gammas)
    gamma = gammas.repeat(sizes)
    slopes = (v - _proximal_point(penalties, v, gammas)) / gamma
    P = _jacobian(penalties, v, gammas)

    root = np.sqrt(gamma)
    scaled = root[:, None] * H * root + _RIDGE * np.diag(gamma * H.diagonal())
    system = P @ scaled + (np.eye(len(x)) - P)
    is_free = (P.diagonal() > 1e-6) & (H.diagonal() > 0)
    anchor = x
    lowest = model(x)
    for _ in range(min(len(x), int(_MOST_WORK / len(x) ** 3))):
        # Where a variable changes sign on the way, it may have met a kink. It then stays at zero.
        residual = P @ (root * (g + H @ (x - start) + slopes))
        residual += (x - anchor) / root - P @ ((x - anchor) / root)
        move = np.zeros(len(x))
        try:
            solved = np.linalg.solve(system[np.ix_(is_free, is_free)], -residual[is_free])
        except np.linalg.LinAlgError:
            break
        move[is_free] = root[is_free] * solved
        best = min(_trials(penalties, x, move), key=model)
        if not model(best) < lowest:
            break
        has_stuck = is_free & (best == 0)
        x, lowest = best, model(best)
        is_free &= ~has_stuck
        if not has_stuck.any():
            break
    return x


def _resolved(penalties: Penalties, v: Array, x: Array, gammas: Array) -> tuple[Array, Array]:
    """v and gammas, with longer steps from x where a penalty's pull would be lost in rounding."""
    firsts, sizes = penalties.offsets[:-1], np.diff(penalties.offsets)
    least = _LEAST_PULL * np.maximum.reduceat(abs(x), firsts)
    is_lost = np.maximum.reduceat(abs(v - x), firsts) < least
    longer = gammas
    for _ in range(8):
        longer = 100 * longer
        pull = np.maximum.reduceat(abs(x - _proximal_point(penalties, x, longer)), firsts)
        is_found = is_lost & (pull >= least)
        v = np.where(is_found.repeat(sizes), x, v)
        gammas = np.where(is_found, longer, gammas)
        is_lost &= ~is_found
    return v, gammas


def _trials(penalties: Penalties, x: Array, move: Array) -> list[Array]:
    """Along a move, from all of it down to where the first variable reaches zero."""
    reach = np.where(x * move < 0, -x / move, np.inf)
    first = max(min(reach.min(), 1.0), 1e-300)
    trials = [x + share * move for share in (1.0, 0.3, 0.03)]
    if first < 1:
        shares = [*np.geomspace(1, first, 6)[:-1], first]
        trials += [np.where(reach <= share, 0, x + share * move) for share in shares]
    for trial in trials:
        project(penalties, trial)
    return trials


def _jacobian(penalties: Penalties, v: Array, gammas: Array) -> Array:
    """Of the prox, by central differences in one entry of every block at a time."""
    firsts, sizes = penalties.offsets[:-1], np.diff(penalties.offsets)
    at_v = _proximal_point(penalties, v, gammas)
    spacings = _SPACING * np.maximum.reduceat(abs(at_v), firsts)
    owners = np.arange(len(sizes)).repeat(sizes)
    P = np.zeros((len(v), len(v)))
    for entry in range(sizes.max()):
        has_entry = (sizes > entry) & (spacings > 0)
        nudge = np.zeros(len(v))
        nudge[firsts[has_entry] + entry] = spacings[has_entry]
        above, below = (_proximal_point(penalties, v + d, gammas) for d in (nudge, -nudge))
        rows = np.flatnonzero(has_entry[owners])
        P[rows, firsts[owners[rows]] + entry] = (above - below)[rows] / (2 * spacings[owners[rows]])
    whole = np.rint(P)
    return np.where(abs(P - whole) < 1e-10, whole, P)  # rounding must not pass for curvature


def _proximal_point(penalties: Penalties, v: Array, gammas: Array) -> Array:
    w = v.copy()
    apply_each(penalties, w, gammas)
    return w


@kernel
def apply_each(penalties: Penalties, v: Array, gammas: Array) -> None:
    """Overwrite each block of v with its prox."""
    for j in range(len(gammas)):
        prox(penalties, j, v[block(penalties, j)], gammas[j])
