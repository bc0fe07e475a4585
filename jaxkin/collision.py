"""Shapes for a mechanism's links, scenes of obstacles, and the distances between them."""

from jaxkin.formats.collision.scene import load_scene
from jaxkin.formats.collision.shapes import load_shapes
from jaxkin.planning.limits import Clearance
from jaxkin.proximity.distances import distance, nearest
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.shapes import Shapes
from jaxkin.proximity.solids import Box, Capsule, Cylinder, HalfSpace, Sphere

__all__ = [
    "Box",
    "Capsule",
    "Clearance",
    "Cylinder",
    "HalfSpace",
    "Scene",
    "Shapes",
    "Sphere",
    "distance",
    "load_scene",
    "load_shapes",
    "nearest",
]
