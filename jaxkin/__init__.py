"""Differentiable kinematics of open and closed mechanisms at any order."""

from jaxkin import catalog, collision, dual
from jaxkin.building import Axis, Branch, Builder, Placement
from jaxkin.dynamics.center import center_of_mass
from jaxkin.dynamics.forward import forward_dynamics
from jaxkin.dynamics.inputs import Payload
from jaxkin.dynamics.inverse import inverse_dynamics
from jaxkin.dynamics.mass import mass_matrix
from jaxkin.errors import JaxkinError
from jaxkin.fitting.calibration import calibrate
from jaxkin.fitting.identification import identify
from jaxkin.fitting.parameters import parameters, with_parameters
from jaxkin.formats import load, save
from jaxkin.formats.mjcf.state import from_mujoco, to_mujoco
from jaxkin.kinematics.closure.matrix import closure
from jaxkin.kinematics.forward import forward, track
from jaxkin.kinematics.inverse import inverse, inverse_point
from jaxkin.kinematics.jacobian import jacobian
from jaxkin.kinematics.modes.search import assemblies, postures
from jaxkin.kinematics.motion import Motion
from jaxkin.kinematics.status import Status
from jaxkin.kinematics.targets import time_jet, twist_jet
from jaxkin.kinematics.transmission import transmission
from jaxkin.locking import lock
from jaxkin.logs.reading import Log, read_log
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning import AngularLimits, EffortLimits, JointLimits, Plan, PointLimits, plan
from jaxkin.sizing import size_drives

__all__ = [
    "AngularLimits",
    "Axis",
    "Branch",
    "Builder",
    "EffortLimits",
    "JaxkinError",
    "JointLimits",
    "Log",
    "Mechanism",
    "Motion",
    "Payload",
    "Placement",
    "Plan",
    "PointLimits",
    "Status",
    "assemblies",
    "calibrate",
    "catalog",
    "center_of_mass",
    "closure",
    "collision",
    "dual",
    "forward",
    "forward_dynamics",
    "from_mujoco",
    "identify",
    "inverse",
    "inverse_dynamics",
    "inverse_point",
    "jacobian",
    "load",
    "lock",
    "mass_matrix",
    "parameters",
    "plan",
    "postures",
    "read_log",
    "save",
    "size_drives",
    "time_jet",
    "to_mujoco",
    "track",
    "transmission",
    "twist_jet",
    "with_parameters",
]
