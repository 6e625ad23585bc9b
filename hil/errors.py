"""What can go wrong on a bench. Every message is ready to show to a user."""


class BenchError(Exception):
    """The bench cannot go on."""


class BenchRefusal(BenchError):
    """Bad input, found before any write."""


class WriteRefused(BenchError):
    """A write was stopped before it reached the wire."""


class DeviceError(BenchError):
    """A device or instrument did not answer as it should."""


class Disconnected(DeviceError):
    """The connection could not be made, or broke."""


class NoReply(DeviceError):
    """A request went unanswered, so a write may or may not have landed."""


class Rejected(DeviceError):
    """The device answered with a Modbus exception, or the instrument with an error."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code
        self.is_busy = code in (5, 6)  # acknowledge, and server busy: it may be asked again


class MapChanged(DeviceError):
    """A model is not where it was found."""


class WrongDevice(DeviceError):
    """Another device answers than the one that was checked."""


class CurveNotTaken(DeviceError):
    """The device does not show the curve that it was given. Trying again would only wear its flash."""
