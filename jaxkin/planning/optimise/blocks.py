"""The data of one block of a transcription: what is fixed of it, its rows, and their slopes."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Meeting(NamedTuple):
    """At a block's two ends: the waypoint on a conveyor that is met, or -1; the time since the
    plan's start, and the seconds in a `unit` shift of the clock; and the rows that are held."""

    rider: Int[Array, " 2"]
    time: Float[Array, " 2"]
    unit: Float[Array, " 2"]
    rows: Bool[Array, "2 K+1"]

    def times(self, sums: Float[Array, "2 sums"]) -> Float[Array, " 2"]:
        return self.time + self.unit * sums[:, 0]


class Block(NamedTuple):
    """What is fixed of a block.

    Attributes:
        origin: its start, before any shift, and `step` from there to its end.
        given: the derivatives from 1 to K in seconds that are given at its start and at its end.
        follows: 0 if no block arrives at its start.
        clock: the seconds between the unshifted clocks at its ends.
        per_second: the weight of the equation that ties its duration to them, or 0.
        tie: the weight that holds its log duration to that of the one before, plus `ratio`.
        speed: its mean speed at the first guess, and `damping` the weight on changes of that.
        roughness: the weight on its squared acceleration, which settles joints with time to spare.
        hold: the weights on a shift of its end's jet, where the goal may give way by rounding.
        margins: by how much each quantity's control values stay below its limit.
        springs: those of the problem at its start and at its end.
        leg: the entry of the schedule that it comes after.
        waits: the dwells that count as part of it, at its start and at its end.
        pace: one over the mean duration of the blocks in the first guess.
    """

    grading: Int[Array, ""]
    free: Bool[Array, " window"]
    origin: Float[Array, " variables"]
    step: Float[Array, " variables"]
    given: Float[Array, "2 K variables"]
    follows: Float[Array, ""]
    clock: Float[Array, ""]
    per_second: Float[Array, ""]
    tie: Float[Array, ""]
    ratio: Float[Array, ""]
    speed: Float[Array, ""]
    share: Float[Array, ""]
    damping: Float[Array, ""]
    roughness: Float[Array, ""]
    hold: Float[Array, "K+1 variables"]
    margins: Float[Array, "spans quantities"]
    springs: Float[Array, "2 rows variables"] | None
    meeting: Meeting | None
    leg: Int[Array, ""]
    waits: Float[Array, " 2"]
    pace: Float[Array, ""]


class Known(NamedTuple):
    """What the solver has found of its blocks, and hands to their samples as their `Context`."""

    configurations: Float[Array, "*blocks samples coordinates"]
    creep: Float[Array, "*blocks active"]


class Rows(NamedTuple):
    """One number for each row of a block. The first axis of two is for the upper and lower side."""

    hull: Float[Array, "2 variables rows"]
    scalars: Float[Array, "2 scalars samples"]
    norms: Float[Array, "vectors samples"]
    heats: Float[Array, " heats"]
    reach: Float[Array, " ends"]
    clock: Float[Array, " 1"]


class Forms(NamedTuple):
    """Linear forms of the curve's jets, with their slopes by each coordinate's own coefficients,
    and by the times: the log durations of the block before and of this one and, with a conveyor,
    the clocks at both ends."""

    values: Float[Array, "variables forms"]
    by_coefficient: Float[Array, "coefficients forms"]
    by_times: Float[Array, "times variables forms"]
