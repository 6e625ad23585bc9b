"""Why a run stops. Each message follows the name of what failed: "the grid could not write ..."."""


class Failure(Exception):
    """The cause is known, and the message is ready for the user."""


class BadInput(Failure):
    """Found before the first step."""


class PeerGone(Failure):
    """Another federate failed first, so this is only a consequence."""


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, Failure) else f"raised {type(error).__name__}: {error}"
