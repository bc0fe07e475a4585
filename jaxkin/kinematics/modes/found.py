"""The bookkeeping of a search for modes: where to start, and which results are the same."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.position.continuation import Kinds
from jaxkin.kinematics.structure import Structure
from jaxkin.model.mechanism import Mechanism

MOST_MODES = 1024
# Slides start within this many length scales of the reference.
_SLIDE_SPREAD = 3.0
# Modes come in close pairs near a singularity, and the rarer of a pair is found from the other. So
# this share of the starts lies around known modes, at distances from this to one radian.
_LOCAL_SHARE, _LEAST_SPREAD = 0.5, 1e-2
# Results are the same if they differ by less than this, or than so many times their own error.
_SAME, _ERRORS = 1e-7, 100


class Modes:
    """What has been found so far.

    Attributes:
        values: for each mode, the coordinates that are least far from the reference.
    """

    def __init__(self, mechanism: Mechanism, structure: Structure) -> None:
        topology = mechanism.topology
        self.reference = np.asarray(mechanism.reference, float)
        self.zero = np.asarray(mechanism.zero, float)
        self.lower, self.upper = np.asarray(mechanism.position_limits, float).T
        self.slides, self.active = np.array(topology.slides, bool), list(topology.active)
        self.units = np.where(self.slides, float(mechanism.length_scale), 1.0)
        columns, kinds = np.arange(len(self.reference)), Kinds.of(structure)
        self.unknown = np.isin(columns, structure.unknown)
        self.cranks = self.unknown & np.isin(columns, list(kinds.cranks))
        self.balls = kinds.balls
        self.random = np.random.default_rng(0)
        self.values, self.hits = np.zeros((0, len(columns))), np.zeros(0, int)
        self.features: np.ndarray | None = None
        self.radii, self.overflowing = np.zeros(0), False

    def draw(self, base: np.ndarray, count: int) -> np.ndarray:
        """Starts that differ from `base` in the unknowns. The first of them is `base` itself."""
        spread = self.units * np.where(self.slides, _SLIDE_SPREAD, np.pi)
        values = base + spread * self.random.uniform(-1, 1, (count, len(base)))
        for ball in self.balls:
            turns = Rotation.from_quat(self.random.normal(size=(count, 4)))
            values[:, ball] = self.zero[ball] + turns.as_rotvec()
        if len(self.hits):
            local = int(_LOCAL_SHARE * count)
            sizes = np.exp(self.random.uniform(np.log(_LEAST_SPREAD), 0, (local, 1)))
            around = self.values[self.random.integers(len(self.hits), size=local)]
            values[-local:] = around + sizes * self.units * self.random.normal(size=around.shape)
        else:
            values[0] = base
        return np.where(self.unknown, values, base)

    def active_features(self, motion: Motion) -> np.ndarray:
        """The active coordinates, with the cranks as points of a circle."""
        values = np.asarray(motion.coordinates[:, 0]) / self.units
        across = np.where(self.cranks, np.cos(values), 0.0)
        along = np.where(self.cranks, np.sin(values), values)
        return np.concatenate([across[:, self.active], along[:, self.active]], axis=1)

    def add(self, motion: Motion, features: np.ndarray) -> None:
        """Count the samples that are `ok` and regular, for a known mode or for a new one."""
        ok = np.asarray(motion.ok) & np.isfinite(motion.condition)
        features = np.pad(features, [(0, 0), (0, 1)])
        error = np.asarray(motion.condition * (motion.residual[:, 0] + np.finfo(float).eps))
        values = np.concatenate(
            [self.values, self._turned_back(np.asarray(motion.coordinates)[ok, 0])]
        )
        known = np.zeros((0, features.shape[1])) if self.features is None else self.features
        features = np.concatenate([known, features[ok]])
        radii = np.concatenate([self.radii, np.maximum(_SAME, _ERRORS * error[ok])])
        hits = np.concatenate([self.hits, np.ones(ok.sum(), int)])
        tree, kept = KDTree(features), []
        # Each mode is kept by its best sample: within limits if any is, and near the reference.
        for index in np.lexsort([self._distance(values), ~self._within(values).all(-1)]):
            if hits[index]:
                same = tree.query_ball_point(features[index], radii[index], p=np.inf)
                total, hits[same] = hits[same].sum(), 0
                kept.append((index, total))
        self.overflowing = len(kept) > MOST_MODES
        chosen, self.hits = np.array(kept[:MOST_MODES], int).reshape(-1, 2).T
        self.values, self.features, self.radii = values[chosen], features[chosen], radii[chosen]

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and the hits. Rounding does not decide between mirror images."""
        scaled = np.round(self.values / self.units, 6)
        order = np.lexsort([*scaled.T[::-1], np.round(self._distance(self.values), 6)])
        return self.values[order], self.hits[order]

    def _turned_back(self, values: np.ndarray) -> np.ndarray:
        """Cranks within half a turn of the reference, or a whole turn on if that is in limits."""
        near = values - np.round((values - self.reference) / (2 * np.pi)) * 2 * np.pi
        other = near + 2 * np.pi * np.where(near < self.lower, 1, -1)
        better = ~self._within(near) & self._within(other)
        return np.where(self.cranks, np.where(better, other, near), values)

    def _within(self, values: np.ndarray) -> np.ndarray:
        return (self.lower <= values) & (values <= self.upper)

    def _distance(self, values: np.ndarray) -> np.ndarray:
        return np.linalg.norm((values - self.reference) / self.units, axis=-1)
