"""The error that a user's feeder can cause."""


class FeederError(Exception):
    """A feeder cannot be used. The message is ready for the user, and ``key`` is the scenario key to blame."""

    def __init__(self, message: str, key: str = "feeder.model") -> None:
        super().__init__(message)
        self.key = key
