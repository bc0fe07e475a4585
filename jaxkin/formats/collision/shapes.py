"""The shapes of a mechanism's links from its model file, and the pairs to skip from an SRDF."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from jaxkin.errors import JaxkinError, index_of, listing, located
from jaxkin.formats import xacro_file
from jaxkin.formats.collision import links
from jaxkin.formats.files import PathLike
from jaxkin.formats.loading import root_of
from jaxkin.formats.safe_xml import Element
from jaxkin.model.mechanism import Mechanism
from jaxkin.proximity.scene import pairs_of
from jaxkin.proximity.shapes import MAX_SHAPES, TOLERANCE, Shapes


def load_shapes(
    mechanism: Mechanism,
    path: PathLike,
    *,
    srdf: PathLike | None = None,
    skip: Iterable[Iterable[str]] = (),
    without: Sequence[str] = (),
    arguments: Mapping[str, object] | None = None,
    max_shapes: int = MAX_SHAPES,
    tolerance: float = TOLERANCE,
) -> Shapes:
    """Read the collision shapes of a mechanism's links from URDF, SDF, xacro or MJCF.

    Spheres and capsules are kept, and other shapes are enclosed by them: see `Shapes.report`.
    A shape that cannot be read or modelled is an error.

    Args:
        path: the file that the mechanism was loaded from, or one with the same links.
        srdf: MoveIt's file of the pairs of links to skip.
        skip: more such pairs.
        without: links whose shapes are left out, unread.
        arguments: for xacro, the values of `$(arg NAME)`.
        max_shapes, tolerance: as for `Shapes`.
    """
    if not isinstance(mechanism, Mechanism):
        raise JaxkinError("load_shapes takes a mechanism first, and then the path of its file")
    root, frames, pairs = root_of(path, arguments), mechanism.frames, list(pairs_of(skip))
    if arguments and not any(xacro_file.is_xacro(own) for own in (path, srdf or "")):
        raise JaxkinError(f"{path}: only a file named *.xacro takes arguments")
    without = [without] if isinstance(without, str) else list(without)
    for name in without:
        index_of(name, frames, "link to leave out")
    if root.tag == "mujoco":
        from jaxkin.formats.collision import geoms

        solids, filtered = geoms.of_mjcf(root, Path(path), frames, without)
        pairs += pairs_of(filtered)
    elif root.tag == "robot":
        solids = links.of_urdf(root, Path(path).absolute().parent, frames, without)
    else:
        solids = links.of_sdf(root, Path(path).resolve().parent, frames, without)
    if not solids:
        raise JaxkinError(
            f"{path}: no link has a collision shape. Give them with `Shapes`, or `Shapes.skeleton`"
        )
    if srdf is not None:
        pairs += _skipped(root_of(srdf, arguments), frames)
    with located(path):
        return Shapes(mechanism, solids, skip=pairs, max_shapes=max_shapes, tolerance=tolerance)


def _skipped(srdf: Element, frames: tuple[str, ...]) -> set[frozenset[str]]:
    """As in MoveIt: all pairs of some links, less those that are enabled, and those disabled."""
    if srdf.tag != "robot" or srdf.all("link", "joint"):
        raise srdf.error("this is not an SRDF")
    xacro_file.refuse_unexpanded(*srdf.children)

    def pairs(tag: str) -> set[frozenset[str]]:
        return {frozenset(map(own.attribute, ("link1", "link2"))) for own in srdf.all(tag)}

    whole = [own.attribute("link") for own in srdf.all("disable_default_collisions")]
    enabled, disabled = pairs("enable_collisions"), pairs("disable_collisions")
    # One SRDF often serves a robot with and without its gripper.
    if unknown := sorted(set(whole).union(*enabled, *disabled).difference(frames)):
        srdf.warn(f"the mechanism has no links {listing(unknown, 8)}, so their pairs are not used")
    found = {frozenset((a, b)) for a in whole for b in frames} - enabled | disabled
    return {pair for pair in found if len(pair) == 2 and pair.isdisjoint(unknown)}
