"""A report is handed on, so it names files without the folders that they are in."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from cosim.scenario.loading import dump_scenario
from cosim.scenario.paths import paths_of, with_paths
from cosim.scenario.schema import Scenario


def scenario_text(scenario: Scenario) -> str:
    return dump_scenario(with_paths(scenario, lambda _, path: Path(path.name)))


def folders_of(scenario: Scenario) -> list[Path]:
    return [path.parent for path in paths_of(scenario)]


def hiding(folders: Iterable[Path]) -> Callable[[str], str]:
    """Takes these folders, those above them and the user's home out of a text. What lies below them stays."""
    known = [folder.absolute() for folder in folders]
    with suppress(RuntimeError):
        known.append(Path.home())
    # A folder at the top, such as /data, is as likely to be a piece of some other text.
    places = {place for folder in known for place in (folder, *folder.parents) if len(place.parts) > 2}
    names = sorted({name for place in places for name in (str(place), place.as_posix())}, key=len, reverse=True)
    pattern = re.compile(rf"(?:{'|'.join(map(re.escape, names))})(?:([/\\])|(?![\w-]))" if names else "(?!)")
    return lambda text: pattern.sub(lambda match: "" if match[1] else ".", text)
