"""Turn what a command raises into a message and one of the fixed exit codes."""

import functools
from collections.abc import Callable
from typing import Any

import typer

from cosim.cli.console import closing_summary, say
from cosim.errors import RunFailed, RunFolderError, ScenarioError
from cosim.results.folder import why_not_resumable
from cosim.supervision import interrupts

BAD_INPUT, RUN_FAILED, INTERRUPTED = 2, 3, 130


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    @interrupts.held(raise_after=False)  # so that a second Ctrl-C cannot cut the closing words short
    def call(*arguments: Any, **options: Any) -> None:
        try:
            with interrupts.allowed():
                command(*arguments, **options)
        except ScenarioError as error:
            count = len(error.problems)
            say(f"Error: {count} problems" if count > 1 else "Error:", error=True)
            for problem in error.problems:
                say(f"  {problem}", error=True)
            raise typer.Exit(BAD_INPUT) from None
        except RunFolderError as error:
            say(f"Error: {error}", error=True)
            raise typer.Exit(BAD_INPUT) from None
        except RunFailed as error:
            _show_what_is_kept(error.result)
            say(f"Error: {error}", error=True)
            raise typer.Exit(RUN_FAILED) from None
        except KeyboardInterrupt as interrupt:
            _show_what_is_kept(_result_of(interrupt))
            say("Interrupted.", error=True)
            raise typer.Exit(INTERRUPTED) from None

    return call


def _result_of(error: BaseException | None) -> Any:
    """A second Ctrl-C takes the place of the first, whose result may name a device that was not released."""
    return error and (getattr(error, "result", None) or _result_of(error.__context__))


def _show_what_is_kept(result: Any) -> None:
    if result is not None:
        say(closing_summary(result))
        if result.summary["steps"] and result.summary["status"] != "complete":
            why = why_not_resumable(result.summary)
            say(f"It cannot be resumed, because {why}." if why else f'To carry on: eem-cosim resume "{result.folder}"')
