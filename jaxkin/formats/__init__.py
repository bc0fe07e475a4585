"""Readers of URDF, SDF, xacro, MJCF and jaxkin's own YAML, which all fill one `Description`."""

from jaxkin.formats.loading import load, load_model
from jaxkin.formats.native.writing import save
from jaxkin.formats.xacro_file import refuse_xacro

__all__ = ["load", "load_model", "refuse_xacro", "save"]
