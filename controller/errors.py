"""Errors that a user can mend. The command line prints each as one line, with no traceback."""


class TidewattError(Exception):
    """The message names the cause and the place."""


class InputError(TidewattError, ValueError):
    """A site file, data file or argument is wrong."""


class ServiceError(TidewattError):
    """A broker, database, device or OASIS cannot be reached, or refuses."""


class StateError(TidewattError):
    """Stored state is damaged, or was written by a newer version."""
