"""What a caller may catch. Every message is ready for a user."""

from typing import Any

from cosim.scenario.errors import ScenarioError

__all__ = ["RunFailed", "RunFolderError", "ScenarioError"]


class RunFolderError(Exception):
    """A folder is not a run, or must not be written to."""


class RunFailed(Exception):
    """The message names the first cause. ``result``, a Result or None, holds the steps that were completed."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
