"""The built-in policies. Each is written as a user's own would be."""

from ..policy import Policy
from .adaptive import AdaptivePolicy
from .efficient import EfficientPolicy
from .extended import ExtendedPolicy
from .paper import PaperPolicy
from .proportional import ProportionalPolicy

POLICIES: dict[str, type[Policy]] = {
    "paper": PaperPolicy,
    "extended": ExtendedPolicy,
    "adaptive": AdaptivePolicy,
    "efficient": EfficientPolicy,
    "proportional": ProportionalPolicy,
}
