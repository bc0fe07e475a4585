"""Position: continuation from a closed configuration to the given coordinates or target.

A sample walks a straight path with its own step length: a tangent predicts, and Newton's method
corrects. Nothing here is differentiated.
"""

import functools
import math
import operator
from typing import NamedTuple

from jaxkin.algebra.least_squares import Row
from jaxkin.algebra.norms import dot, largest, sum_of_squares
from jaxkin.algebra.rotations import Quaternion
from jaxkin.algebra.vectors import Vector
from jaxkin.kinematics.closure.equations import End, Equations, linearise, mismatch
from jaxkin.kinematics.closure.orientation import orientation_of, solve_and_compare
from jaxkin.kinematics.closure.passive import PassiveBlock, probes
from jaxkin.kinematics.closure.relations import variables_of
from jaxkin.kinematics.frames.geometry import Geometry
from jaxkin.kinematics.position.step_control import (
    ASIDE,
    WALKING,
    AtAnchor,
    Findings,
    Progress,
    advance,
    at_anchor,
    crosses,
    is_lone,
    judge,
    nearly_there,
)
from jaxkin.kinematics.status import Status, Tolerances
from jaxkin.kinematics.structure import Structure
from jaxkin.runtime.program.control import choose, only_if, repeat_while, repeated
from jaxkin.runtime.program.recording import Scalar, Truth
from jaxkin.runtime.program.scalars import (
    equal,
    frozen,
    larger,
    nearest_whole,
    not_,
    sqrt,
    whole_part,
)

# A rotation vector is singular at a whole turn. It is brought back once it passes half a turn, and
# a little more, so that one that lingers there does not jump to and fro.
_LONGEST_ROTATION_VECTOR = 1.05 * math.pi


class Kinds(NamedTuple):
    """Coordinates that enter nonlinearly, that repeat after a turn, and those of free balls."""

    curved: set[int]
    cranks: set[int]
    balls: list[range]

    @staticmethod
    def of(structure: Structure) -> "Kinds":
        joints = [structure.topology.joints[joint] for joint, _ in structure.joints]
        related = {
            coordinate for terms in structure.relations for coordinate in variables_of(terms)
        }
        curved = {coordinate for joint in joints for coordinate in joint.coordinates}
        curved |= {t.coordinate for terms in structure.relations for t in terms if t.power > 1}
        cranks = {joint.first_coordinate for joint in joints if joint.kind == "revolute"}
        free = set() if structure.redundancy else set(structure.unknown) - related
        balls = dict.fromkeys(joint.coordinates for joint in joints if joint.kind == "spherical")
        return Kinds(curved, cranks - related, [own for own in balls if free.issuperset(own)])

    def size(self, changes: Row) -> Scalar:
        """A step is limited only in the coordinates that enter nonlinearly."""
        return largest(x for coordinate, x in changes.items() if coordinate in self.curved)


class _Anchor(NamedTuple):
    """A point to predict from.

    Attributes:
        values: after Newton's correction of the loops and the couplings.
        tangent: how far the unknowns move back, to first order, over all the way that is left.
        underway: whether any way is left. If none is, the tangent is for a general direction.
        orientation: that of Hₚ.
        reached, gap: where a goal's frames are, and how far that is from their targets.
    """

    values: Row
    tangent: Row
    underway: Truth
    orientation: list[list[Scalar]]
    reached: list[End]
    gap: list[Scalar]
    summary: AtAnchor


class _Trial(NamedTuple):
    """A trial point, with its Hₚ and Newton's correction. The rest is as for an `_Anchor`."""

    found: Findings
    block: PassiveBlock
    correction: Row
    reached: list[End]
    gap: list[Scalar]


class _Walk(NamedTuple):
    trial: Row
    anchor: _Anchor | None
    progress: Progress


@repeated
def _part_way(
    reached: End, target: End, gap: list[Scalar], fraction: Scalar, length: Scalar
) -> End:
    """The target for a step: on a straight line, and turning about a fixed axis."""
    position, rotation = reached.points[0] + Vector(*gap[:3]) * (fraction * length), None
    if reached.rotation is not None:
        half = Vector(*gap[3:]) * 0.5
        cosine = sqrt(larger(0.0, 1 - half.dot(half)))
        turn = Quaternion(1 - fraction + fraction * cosine, half * fraction)
        rotation = turn.unit().tensor() @ reached.rotation
    return choose(fraction < 1.0, End([position], rotation, []), target)


@repeated
def _within_half_a_turn(values: Vector, zero: Vector) -> tuple[Vector, Truth]:
    angle = sqrt((values - zero).dot(values - zero))
    beyond = angle > _LONGEST_ROTATION_VECTOR
    share = choose(beyond, math.tau * nearest_whole(angle * (1 / math.tau)) / angle, 0.0)
    return values - (values - zero) * share, beyond


@repeated
def _moved_back(value: Scalar, direction: Scalar, share: Scalar, unit: Scalar) -> Scalar:
    return value - direction * unit * share


def moved_back(geometry: Geometry, values: Row, direction: Row, share: Scalar) -> Row:
    units = geometry.units
    return values | {c: _moved_back(values[c], x, share, units[c]) for c, x in direction.items()}


def within_half_a_turn(geometry: Geometry, kinds: Kinds, values: Row) -> tuple[Row, Truth]:
    """The same configuration, and whether a rotation vector was brought back by a turn."""
    values, wrapped = dict(values), False
    for ball in kinds.balls:
        zero = Vector(*(geometry.mechanism.zero[coordinate] for coordinate in ball))
        vector, beyond = _within_half_a_turn(Vector(*map(values.get, ball)), zero)
        values.update(zip(ball, vector, strict=True))
        wrapped = wrapped | beyond
    return values, wrapped


@repeated
def _toward(start: Scalar, end: Scalar, fraction: Scalar) -> Scalar:
    """Exactly `end` for the fraction 1."""
    return end - (1 - fraction) * (end - start)


@repeated
def _by_whole_turns(start: Scalar, end: Scalar) -> Scalar:
    return start + math.tau * whole_part((end - start) / math.tau)


class _Continuation:
    def __init__(self, equations: Equations, given: Row) -> None:
        self.equations, self.given = equations, given
        self.structure, self.geometry = equations.structure, equations.geometry
        self.kinds = Kinds.of(self.structure)
        self.targets = [target.position() for target in equations.targets]

    def examine(self, walk: _Walk, at: Row) -> _Trial:
        """`at` is equivalent to the trial point."""
        geometry, anchor = self.geometry, walk.anchor
        fraction, aims = walk.progress.fraction, []
        if anchor:
            for end, target, loop in zip(
                anchor.reached, self.targets, self.structure.loops, strict=False
            ):
                own = [anchor.gap[row] for row in loop.rows]
                aims.append(_part_way(end, target, own, fraction, geometry.length))
        equations = self.equations._replace(targets=aims)
        closure = linearise(equations, at)
        block, rows = PassiveBlock.of(equations, closure), list(closure.rows)
        reached = [ends[0] for ends in closure.ends[: len(self.targets)]]
        pairs = zip(self.targets, reached, strict=True)
        gap = [row for pair in pairs for row in mismatch(*pair, geometry.per_length)]
        # Until there is an anchor, the start is closed wherever its frames happen to be.
        rows[: len(gap)] = choose(fraction > 0.0, rows[: len(gap)], [0.0] * len(gap))
        orientation = anchor.orientation if anchor else orientation_of(block, 1.0)
        correction, condition, alignment = solve_and_compare(block, rows, orientation)
        found = Findings(largest(rows), self.kinds.size(correction), condition, alignment)
        if anchor:
            found, correction = self.look_again(block, walk, found, correction)
        return _Trial(found, block, correction, reached, gap)

    def anchor_at(self, values: Row, trial: _Trial, fraction: Scalar, one: Scalar) -> _Anchor:
        """All that is computed here depends on `fraction` or on `one`, and so can be skipped."""
        structure, geometry, block, gap = self.structure, self.geometry, trial.block, trial.gap
        way = [(self.given[c] - values[c]) * geometry.per_unit[c] for c in structure.driven]
        underway = largest(way + gap) > 0.0
        # With no way left to go, a general direction tells the kinds of singularity apart.
        probing = equal(fraction, 1.0) | not_(underway)
        count = len(structure.topology.coordinates)
        general = probes(count + len(gap), 1)[0]
        rates = choose(probing, [general[c] for c in structure.driven] + general[count:], way + gap)
        driven = dict(zip(structure.driven, rates, strict=False))
        pushed = block.closure.times(driven)
        pushed[: len(gap)] = map(operator.sub, pushed, rates[len(way) :])
        tangent, closing = block.solve([pushed])[0], trial.correction
        if self.targets:
            # The tangent leads on from where the frames are, so the anchor must leave them there.
            loops = [row * one for row in block.closure.rows[len(gap) :]]
            closing = block.solve([[0.0] * len(gap) + loops])[0]

        way_left = choose(underway, larger(self.kinds.size(tangent), self.kinds.size(driven)), 0.0)
        driving = choose(probing, math.fsum(x * x for x in general), sum_of_squares(rates))
        corrected = moved_back(geometry, values, closing, one)
        corrected, wrapped = within_half_a_turn(geometry, self.kinds, corrected)
        steepness = sum_of_squares(tangent.values()) / driving
        summary = at_anchor(trial.found, way_left, steepness, wrapped)
        orientation = orientation_of(block, one)
        return _Anchor(corrected, tangent, underway, orientation, trial.reached, gap, summary)

    def aside(self, block: PassiveBlock, anchor: _Anchor, length: Scalar) -> Row:
        """The tangent's step for a move of the driven coordinates at right angles to their line."""
        driven, per_unit = self.structure.driven, self.geometry.per_unit
        way = [(self.given[c] - anchor.values[c]) * per_unit[c] * length for c in driven]
        general = probes(len(driven), 1)[0]
        share = dot(general, way) / sum_of_squares(way)
        across = [own - share * along for own, along in zip(general, way, strict=True)]
        scale = length / largest(across)
        rates = {c: own * scale for c, own in zip(driven, across, strict=True)}
        return rates | {c: -x for c, x in block.solve([block.closure.times(rates)])[0].items()}

    def look_again(
        self, block: PassiveBlock, walk: _Walk, found: Findings, first: Row
    ) -> tuple[Findings, Row]:
        """Evaluate the rows once more and correct by the same factors, for one of two reasons.

        Near the end it spares the last iteration, if it leaves nothing but rounding. After
        corrections d and then e, the error is about d e. Rows that cannot be closed count like e,
        for where they lead depends on the factors. Beyond a crossing it looks beside the line.
        """
        dtype, anchor = self.equations.dtype, walk.anchor
        has_sides = not self.targets and len(self.structure.driven) > 1
        crossing = has_sides and crosses(dtype, walk.progress, found)
        as_it_was = (found.opening, found.correction, first), False

        def corrected_twice(share: Scalar) -> tuple[tuple[Scalar, Scalar, Row], Truth]:
            step = first
            if anchor and has_sides:
                aside = functools.partial(self.aside, block, anchor)
                step = dict.fromkeys(self.structure.driven, 0.0) | first
                step = only_if(crossing, aside, share * ASIDE / found.condition, step)
            rows = linearise(
                block.equations, moved_back(self.geometry, walk.trial, step, share)
            ).rows
            second = block.solve([rows])[0]
            both = {coordinate: first[coordinate] + second[coordinate] for coordinate in first}
            opening, size = largest(rows), largest(second.values())
            exact = largest(both.values()) * (size + opening) < Tolerances.of(dtype).step ** 2
            lone = crossing & is_lone(found.condition, size)
            return choose(exact & not_(crossing), (opening, size, both), as_it_was[0]), lone

        # Only what depends on the operand is skipped, so the first correction's share, 1, is that.
        wanted = nearly_there(dtype, walk.progress, found) | crossing
        (opening, size, correction), lone = only_if(wanted, corrected_twice, 1.0, as_it_was)
        return found._replace(opening=opening, correction=size, lone=lone), correction

    def predict(self, anchor: _Anchor, fraction: Scalar) -> Row:
        """The next trial point."""
        share = choose(anchor.underway, fraction, 0.0)
        values = moved_back(self.geometry, anchor.values, anchor.tangent, share)
        for coordinate in self.structure.driven:
            values[coordinate] = _toward(values[coordinate], self.given[coordinate], fraction)
        return values

    def step(self, walk: _Walk, at: Row | None = None) -> _Walk:
        dtype, trial = self.equations.dtype, self.examine(walk, at or walk.trial)
        verdict = judge(dtype, walk.progress, trial.found)

        def here(operand: tuple[Scalar, Scalar]) -> _Anchor:
            return self.anchor_at(walk.trial, trial, *operand)

        # Most trial points are only corrected, and need neither a tangent nor a prediction.
        wanted, operand = verdict.anchor_here | verdict.singular, (walk.progress.fraction, 1.0)
        anchor = only_if(wanted, here, operand, walk.anchor) if walk.anchor else here(operand)
        progress = advance(dtype, walk.progress, trial.found, verdict, anchor.summary)
        corrected = moved_back(self.geometry, walk.trial, trial.correction, verdict.damping)
        predicting = verdict.anchor_here | verdict.rejected
        predict = functools.partial(self.predict, anchor)
        if walk.anchor:
            following = only_if(predicting, predict, progress.fraction, corrected)
        else:
            following = choose(predicting, predict(progress.fraction), corrected)
        return frozen(_Walk(following, anchor, progress))


def assemble(
    equations: Equations, start: Row, given: Row, wanted: Truth, iterations: Scalar
) -> tuple[Row, Progress]:
    """The configuration with the `given` values of the driven coordinates, and how the walk ended.

    A sample that is not `wanted` costs no iterations, and is marked as not finite. One that needs
    more than the given `iterations` is out of reach.
    """
    continuation = _Continuation(equations, given)
    cranks = continuation.kinds.cranks.intersection(equations.structure.driven)
    turned = start | {
        crank: _by_whole_turns(start[crank], given[crank]) for crank in sorted(cranks)
    }
    progress = Progress(iterations_left=iterations)
    # The first step looks at `start` itself, which is done once for all samples that share it.
    walk = continuation.step(_Walk(turned, None, progress), at=start)
    status = choose(wanted, walk.progress.status, Status.NOT_FINITE)
    walk = walk._replace(progress=walk.progress._replace(status=status))
    walk = repeat_while(lambda walk: equal(walk.progress.status, WALKING), continuation.step, walk)
    return within_half_a_turn(equations.geometry, continuation.kinds, walk.trial)[0], walk.progress
