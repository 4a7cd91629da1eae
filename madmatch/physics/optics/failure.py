"""The one way in which the optics says that it has no answer."""


class OpticsFailure(Exception):
    """The lattice is unstable, or has no closed orbit."""
