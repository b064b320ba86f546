"""Errors that users can act on. The command line prints them without a traceback."""

# `convert --strict` ends with this for a first take: it writes nothing, but nothing is wrong.
NOT_CALIBRATED_EXIT_CODE = 3


class PrbNetError(Exception):
    """Base of every error caused by input rather than by a bug."""


class FileError(PrbNetError):
    """A file is missing, unreadable or not what it should be."""


class ModelError(PrbNetError):
    """A model cannot be found, loaded or run."""


class SettingError(PrbNetError):
    """A parameter or option has a value that cannot be used."""


class DescriptionError(SettingError):
    """The arm's URDF cannot be used, or another setting does not suit the arm."""


class PlanError(PrbNetError):
    """A plan was refused."""


class UnknownJointsError(PlanError):
    """A plan's joints are not those of the arm."""


class SceneError(PrbNetError):
    """A scene cannot be read or used."""


class ControllerError(PrbNetError):
    """A goal was not sent, or did not succeed."""


class MessageError(PrbNetError):
    """A message does not hold what the settings ask for."""


class TrainingError(PrbNetError):
    """The data cannot be learned from, or the optimisation diverged."""


class NotReadyError(PrbNetError):
    """The measurements so far do not allow a forecast."""
