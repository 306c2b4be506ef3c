"""What can go wrong. Each message is the one that the command would print."""


class Error(Exception):
    """Any error of nmpc-mads. An infeasible result is none: see `Solution.feasible`."""


class InvalidError(Error, ValueError):
    """A file, a setting or an argument is invalid."""


class SimulationError(Error, RuntimeError):
    """The model cannot be simulated."""


class WriteError(Error, OSError):
    """A result could not be written."""


class SolverWarning(UserWarning):
    """Something to know before trusting a result."""
