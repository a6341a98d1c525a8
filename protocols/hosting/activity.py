"""What this process is busy with, for the live view."""

import threading

compiling = threading.Event()
"""Set while numba compiles, which it does only for a kernel that is not in its cache."""
