"""The one description of a mechanism that every reader fills, in terms that belong to no format."""

from jaxkin.formats.description.couplings import Coupling
from jaxkin.formats.description.joints import ONE_AXIS, Axis, Joint
from jaxkin.formats.description.whole import MAX_CLOSURES, MAX_FRAMES, Description, Naming

__all__ = ["ONE_AXIS", "Axis", "Coupling", "Description", "Joint", "Naming"]
__all__ += ["MAX_CLOSURES", "MAX_FRAMES"]
