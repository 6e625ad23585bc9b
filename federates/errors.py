"""Why a federate stops. Each message follows the federate's name: "the grid could not write ..."."""


class Failure(Exception):
    """The cause is known, and the message is ready for the user."""


class BadInput(Failure):
    """Found before the first step."""


class PeerGone(Failure):
    """Another part failed first, so this is only a consequence."""
