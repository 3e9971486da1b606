"""Every error and warning that fastdvh raises on purpose."""


class FastDVHError(Exception):
    """Base class of fastdvh's errors."""


class InputError(FastDVHError, ValueError):
    """A file, array or option that cannot be used. The message names the cause."""


class SolverError(FastDVHError, RuntimeError):
    """A solver failed on a valid model."""


class FastDVHWarning(UserWarning):
    """Input was repaired, or a result needs care."""
