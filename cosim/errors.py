"""What a caller may catch. Every message is ready for a user."""

from typing import TYPE_CHECKING

from scenario.errors import ScenarioError

if TYPE_CHECKING:
    from cosim.result import Result

__all__ = ["RunFailed", "RunFolderError", "ScenarioError"]


class RunFolderError(Exception):
    """A folder is not a run, or must not be written to."""


class RunFailed(Exception):
    """The message names the first cause. ``result`` holds the steps that were completed."""

    def __init__(self, message: str, result: "Result | None" = None) -> None:
        super().__init__(message)
        self.result = result
