"""A way round obstacles as it is commonly found: RRT-Connect, simplified, its corners rounded.

The way is kept up to 1 cm from the obstacles, so that there is room to blend. Each corner gets the
widest blend that stays clear, or the whole path is smoothed where that is quicker and clear.
"""

import numpy as np
from numpy.polynomial import Polynomial
from ompl import base, geometric, util

from benchmarks.baselines.spheres import Arm
from jaxkin.planning.path.smoothing import smoothed

# A path that grazes an obstacle leaves no room for a blend, so the search keeps this far away.
PADDING = 0.01
# In radians. This gives shorter paths than OMPL's default of a fifth of the space, and sooner.
RANGE = 1.0
SECONDS = 60.0
# What counts as clear at the samples of a curve.
GAP = 1e-4


def simplified_path(arm: Arm, ends: np.ndarray, seed: int) -> np.ndarray | None:
    """The corners of a path that is clear, or None if the search finds none."""
    padding, size = min(PADDING, arm.least_clearance(ends) / 2), ends.shape[1]
    if arm.line_is_clear(*ends, GAP):
        return ends

    class Lines(base.MotionValidator):
        def checkMotion(self, start: base.State, end: base.State) -> bool:
            return arm.line_is_clear(start[0:size], end[0:size], padding)

    util.setLogLevel(util.LOG_NONE)
    util.RNG.setSeed(seed)
    space, bounds = base.RealVectorStateSpace(size), base.RealVectorBounds(size)
    bounds.low, bounds.high = list(arm.model.lowerPositionLimit), list(arm.model.upperPositionLimit)
    space.setBounds(bounds)
    setup = geometric.SimpleSetup(space)
    information = setup.getSpaceInformation()
    setup.setStateValidityChecker(lambda state: arm.clearances([state[0:size]]).item() >= padding)
    # A validator holds its information for good, so it is given one that does not hold it in turn.
    information.setMotionValidator(Lines(base.SpaceInformation(space)))
    states = [space.allocState() for _ in ends]
    for state, end in zip(states, ends, strict=True):
        state[0:size] = list(end)
    setup.setStartAndGoalStates(*states)
    planner = geometric.RRTConnect(information)
    planner.setRange(RANGE)
    setup.setPlanner(planner)
    setup.solve(SECONDS)
    if not setup.haveExactSolutionPath():
        return None
    path = setup.getSolutionPath()
    setup.getPathSimplifier().simplifyMax(path)
    return np.array([path.getState(n)[0:size] for n in range(path.getStateCount())])


def widest_blends(arm: Arm, path: np.ndarray, order: int) -> list[float]:
    """For each corner, to a tenth, the largest `blend` of `jk.plan` that stays clear."""
    shares, bump = np.linspace(-1, 1, 501)[:, None], Polynomial([1, 0, -1]) ** order
    ramp = (bump / bump.integ(lbnd=-1)(1)).integ(2, lbnd=-1)(shares)
    steps = np.diff(path, axis=0)
    lengths, radii = np.linalg.norm(steps, axis=1), []
    for n, corner in enumerate(path[1:-1]):
        blend = steps[n] / lengths[n] * (shares - ramp) + steps[n + 1] / lengths[n + 1] * ramp
        tried = lengths[n : n + 2].min() / 2 * 0.9 ** np.arange(80)
        radii.append(next((r for r in tried if arm.clearances(corner + r * blend).min() > GAP), 0))
    return [0.0, *radii, 0.0]


def widest_tolerance(arm: Arm, path: np.ndarray, order: int) -> float | None:
    """To a factor of √2, the largest `tolerance` of `jk.plan` whose smooth path stays clear."""
    for tolerance in 0.4 / np.sqrt(2) ** np.arange(16):
        spline = smoothed(path, tolerance, order, [0, len(path) - 1], False).spline
        if arm.clearances(spline(np.linspace(0, 1, 2000), 0)[:, 0]).min() > GAP:
            return float(tolerance)
    return None
