"""The errors that a user can cause, each with its exit status."""


class QoptError(Exception):
    """An expected failure. Its message is complete: no traceback is needed to act on it."""

    status = 1


class InputError(QoptError):
    """The case, the mesh or the command line is wrong."""

    status = 2


class SolverError(QoptError):
    """The linear solver did not converge."""

    status = 3
