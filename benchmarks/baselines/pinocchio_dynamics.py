"""The dynamics by Pinocchio. It is given the passive coordinates, which it cannot solve for.

An open chain's efforts and accelerations take one call for the batch, which loops in C++ on one
thread. All else takes calls from Python for each sample.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pinocchio as pin

from benchmarks.baselines.skeleton import Body, Skeleton

Call = Callable[[], Any]


class Pinocchio:
    """Each method takes the job's input and the jets of all coordinates, and gives what to time."""

    def __init__(self, skeleton: Skeleton, bodies: Sequence[Body]) -> None:
        self.skeleton, self.model = skeleton, pin.Model()
        for joint, (link, body) in enumerate(zip(skeleton.links, bodies, strict=True)):
            parent = skeleton.parents[joint] + 1
            self.model.addJoint(parent, pin.JointModelRZ(), pin.SE3(link), str(joint))
            self.model.appendBodyToJoint(joint + 1, pin.Inertia(*body), pin.SE3.Identity())
        self.data, self.closures = self.model.createData(), pin.StdVec_RigidConstraintModel()
        self.closure_data = pin.StdVec_RigidConstraintData()
        for pair in skeleton.closures:
            ends = [x for joint, at in pair for x in (joint + 1, pin.SE3(np.eye(3), at))]
            closure = pin.RigidConstraintModel(pin.ContactType.CONTACT_3D, self.model, *ends)
            self.closures.append(closure)
            self.closure_data.append(closure.createData())
        pin.initConstraintDynamics(self.model, self.data, self.closures, self.closure_data)

    def _in_a_batch(self, algorithm: Any, jets: np.ndarray) -> Call:
        pool, rows = pin.ModelPool(self.model, 1), [own.copy().T for own in jets.swapaxes(0, 1)]
        return lambda: algorithm(1, pool, *rows).T

    def _unit_rates(self, position: np.ndarray) -> np.ndarray:
        active, passive = self.skeleton.active, self.skeleton.passive
        pin.computeJointJacobians(self.model, self.data, position)
        for closure, data in zip(self.closures, self.closure_data, strict=True):
            closure.calc(self.model, self.data, data)
        matrix = pin.getConstraintsJacobian(self.model, self.data, self.closures, self.closure_data)
        rates = np.eye(len(position))[:, active]
        rates[passive] = -np.linalg.solve(matrix[:, passive], matrix[:, active])
        return rates

    def inverse_dynamics(self, _: np.ndarray, jets: np.ndarray) -> Call:
        jets[:, 0] -= self.skeleton.zero
        if not self.skeleton.passive:
            return self._in_a_batch(pin.rneaInParallel, jets)
        samples, model, data = list(map(tuple, jets)), self.model, self.data
        return lambda: _Rows(pin.rnea(model, data, *x) @ self._unit_rates(x[0]) for x in samples)

    def mass_matrix(self, _: np.ndarray, jets: np.ndarray) -> Call:
        positions, model, data = list(jets[:, 0] - self.skeleton.zero), self.model, self.data
        if not self.skeleton.passive:
            return lambda: _Rows(pin.crba(model, data, position) for position in positions)
        return lambda: _Rows(
            (rates := self._unit_rates(x)).T @ pin.crba(model, data, x) @ rates for x in positions
        )

    def forward_dynamics(self, given: np.ndarray, jets: np.ndarray) -> Call:
        jets[:, 0], jets[:, 2] = jets[:, 0] - self.skeleton.zero, 0
        jets[:, 2, self.skeleton.active] = given[:, 2]
        if not self.skeleton.passive:
            return self._in_a_batch(pin.abaInParallel, jets)
        samples, closures = list(map(tuple, jets)), (self.closures, self.closure_data)
        model, data = self.model, self.data
        return lambda: _Rows(pin.constraintDynamics(model, data, *x, *closures) for x in samples)


class _Rows(list):
    """One leaf of a pytree, so that neither stacking the results nor visiting them is timed."""
