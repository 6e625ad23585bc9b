"""Every file that a run depends on, so that a change is noticed and a worker elsewhere can be sent them."""

import ast
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from cosim.files import sha256
from cosim.packages import PACKAGES
from cosim.scenario.feeder import BUNDLED_FEEDERS
from cosim.simulation.drafts import Draft
from feeders.reader.master import open_feeder


class InputFiles:
    """Each model is opened, and each file is hashed, once for a whole study."""

    def __init__(self) -> None:
        self._feeder_files = cache(lambda model, commands: open_feeder(model, commands).files)
        self._sha256 = cache(sha256)

    def of_feeder(self, draft: Draft) -> dict[str, Path]:
        """By the names that the model knows them by. A bundled feeder is part of the program."""
        feeder = draft.scenario.feeder
        return {} if feeder.model in BUNDLED_FEEDERS else self._feeder_files(feeder.model, feeder.commands)

    def hashes(self, draft: Draft) -> dict[Path, str]:
        scenario = draft.scenario
        module, is_users, _ = scenario.controller.policy.partition(":")
        paths = [
            *self.of_feeder(draft).values(),
            *scenario.input_files(),
            *(device.emulator.dump for device in scenario.hil.devices if device.emulator.dump),
            *(module_files(module, draft.module_folders) if is_users else ()),
        ]
        return {path: self._sha256(path) for path in paths}


def module_files(module: str, folders: Sequence[str]) -> list[Path]:
    """The module, and whatever it imports from these folders, however late. Installed packages are not followed."""
    found: list[Path] = []
    waiting, seen = [module], set()
    while waiting:
        name = waiting.pop()
        if not name or name in seen or name.partition(".")[0] in PACKAGES:
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])
        stems = (Path(folder, *name.split(".")) for folder in folders)
        candidates = (path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py")))
        if path := next(filter(Path.is_file, candidates), None):
            found.append(path)
            waiting += _imports(path, name if path.stem == "__init__" else name.rpartition(".")[0])
    return found


def _imports(path: Path, package: str) -> Iterator[str]:
    try:
        tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                parent = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{parent}.{alias.name}" for alias in node.names)
