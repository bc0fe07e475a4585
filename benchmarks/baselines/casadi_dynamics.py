"""The dynamics as jobs for `casadi_c`, by the recursive algorithms in sparse joint frames."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from benchmarks.baselines.casadi_c import Symbols, link, rates
from benchmarks.baselines.skeleton import GRAVITY, Body, Skeleton


def _tree_efforts(skeleton: Skeleton, bodies: Sequence[Body], rows: Any) -> Any:
    """The recursive Newton-Euler algorithm, with each body's values in its own frame."""
    z, count = ca.DM([0, 0, 1]), len(skeleton.parents)
    states, turns, wrenches = {-1: (ca.SX(3, 1), ca.SX(3, 1), ca.SX(GRAVITY * z))}, [], []
    for joint, (parent, body) in enumerate(zip(skeleton.parents, bodies, strict=True)):
        rotation, offset, turn = link(skeleton, rows[:, 0], joint)
        spin, change, linear = states[parent]
        linear += ca.cross(change, offset) + ca.cross(spin, ca.cross(spin, offset))
        spin, change, linear = (turn.T @ (rotation.T @ own) for own in (spin, change, linear))
        change += z * rows[joint, 2] + ca.cross(spin, z * rows[joint, 1])
        spin += z * rows[joint, 1]
        states[joint], lever = (spin, change, linear), ca.DM(body.mass * body.center)
        force = body.mass * linear + ca.cross(change, lever) + ca.cross(spin, ca.cross(spin, lever))
        tensor = ca.DM(body.about_origin())
        wrenches.append(
            [force, tensor @ change + ca.cross(spin, tensor @ spin) + ca.cross(lever, linear)]
        )
        turns.append((rotation, offset, turn))
    for joint in reversed(range(count)):
        if (parent := skeleton.parents[joint]) >= 0:
            rotation, offset, turn = turns[joint]
            force, moment = (rotation @ (turn @ own) for own in wrenches[joint])
            wrenches[parent][0] += force
            wrenches[parent][1] += moment + ca.cross(offset, force)
    return ca.vertcat(*(moment[2] for _, moment in wrenches))


def _tree_mass(skeleton: Skeleton, bodies: Sequence[Body], x: Any) -> Any:
    """The composite-rigid-body algorithm."""
    z, count = ca.DM([0, 0, 1]), len(bodies)
    whole = [[own.mass, ca.SX(own.mass * own.center), ca.SX(own.about_origin())] for own in bodies]
    matrix = ca.SX(count, count)
    for joint in reversed(range(count)):
        mass, lever, tensor = whole[joint]
        force, moment = ca.cross(z, lever), tensor @ z
        for carrier in reversed(skeleton.path(joint)):
            matrix[carrier, joint] = matrix[joint, carrier] = moment[2]
            rotation, offset, turn = link(skeleton, x, carrier)
            force, moment = (rotation @ (turn @ own) for own in (force, moment))
            moment += ca.cross(offset, force)
        if (parent := skeleton.parents[joint]) >= 0:
            rotation, offset, turn = link(skeleton, x, joint)
            lever = rotation @ (turn @ lever)
            for own in turn, rotation:
                tensor = ca.triu2symm(ca.triu(own @ tensor @ own.T))
            shifted = lever + mass * offset
            tensor -= ca.skew(offset) @ ca.skew(shifted) + ca.skew(lever) @ ca.skew(offset)
            added = mass, shifted, ca.triu2symm(ca.triu(tensor))
            whole[parent] = [a + b for a, b in zip(whole[parent], added, strict=True)]
    return matrix


def _reduced_mass(bodies: Sequence[Body], symbols: Symbols) -> tuple[Any, Any]:
    """The mass matrix of the active coordinates, and all rates for a unit rate of each."""
    skeleton, x = symbols.skeleton, symbols.rows[:, 0]
    tree, driven = symbols.at_known(
        [_tree_mass(skeleton, bodies, x), ca.jacobian(symbols.gaps[0], x[skeleton.active])]
    )
    unit = ca.SX.eye(len(bodies))[:, skeleton.active]
    if skeleton.passive:
        unit[skeleton.passive, :] = -symbols.solve(driven)
    return ca.triu2symm(ca.triu(unit.T @ (tree @ unit))), unit


class _Efforts:
    """The efforts of all coordinates, with the closures' forces solved for order by order."""

    def __init__(self, bodies: Sequence[Body], symbols: Symbols) -> None:
        gap, rows, self.symbols = symbols.gaps[0], symbols.rows, symbols
        forces = ca.SX.sym("f", gap.numel(), symbols.order + 1)
        self.both, self.solved = ca.vertcat(rows, forces), ca.SX.zeros(forces.shape)
        efforts = _tree_efforts(symbols.skeleton, bodies, rows)
        if symbols.skeleton.passive:
            efforts -= ca.jtimes(gap, rows[:, 0], forces[:, 0], True)
        self.jet = rates(efforts, self.both, symbols.order - 2)

    def now(self, n: int) -> Any:
        known = ca.vertcat(self.symbols.known, self.solved)
        return ca.substitute(self.jet[n], ca.vec(self.both), ca.vec(known))

    def carry(self, n: int) -> None:
        if passive := self.symbols.skeleton.passive:
            self.solved[:, n] = self.symbols.solve_transposed(self.now(n)[passive])


def inverse_dynamics(bodies: Sequence[Body], symbols: Symbols) -> list[Any]:
    for order in range(1, symbols.order + 1):
        symbols.close(order)
    efforts, found = _Efforts(bodies, symbols), []
    for n in range(symbols.order - 1):
        efforts.carry(n)
        found.append(efforts.now(n)[symbols.skeleton.active])
    return [ca.horzcat(*found)]


def mass_matrix(bodies: Sequence[Body], symbols: Symbols) -> list[Any]:
    return [_reduced_mass(bodies, symbols)[0]]


def forward_dynamics(bodies: Sequence[Body], symbols: Symbols) -> list[Any]:
    """The input's rows from the third on are the jet of the efforts."""
    efforts, (mass, unit) = _Efforts(bodies, symbols), _reduced_mass(bodies, symbols)
    factors = ca.ldl(mass, False)
    symbols.close(1)
    for order in range(2, symbols.order + 1):
        symbols.known[:, order] = 0
        symbols.close(order)
        side = symbols.q[:, order] - unit.T @ efforts.now(order - 2)
        symbols.known[:, order] += unit @ ca.ldl_solve(side, *factors)
        efforts.carry(order - 2)
    return [symbols.known]
