"""Co-simulation of power management for battery packs with a converter on every cell.

The public API is `__all__` here, in `packloop.protocols` (for components) and in `packloop.hil_bridge`
(for drivers). Everything else may change.
"""

import lazy_loader

from . import _moved

_moved.keep_importable()

# Each name of __init__.pyi is imported when first used, so that a component's process loads only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
