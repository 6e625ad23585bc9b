"""Find a run's inputs after they have moved with it. A run folder records where they were, and their hashes."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cosim.files import sha256
from cosim.scenario.paths import with_paths
from cosim.scenario.schema import Scenario

_MODULE_LEVELS = 4  # above the run folder, as in PROJECT/studies/NAME/runs/RUN. No hash vouches for a controller


def with_inputs_found(scenario: Scenario, folder: Path, hashes: Mapping[str, str]) -> Scenario:
    """A path stays unless a file that lies beside or above the run folder is more like the one that the run read."""

    profiles = {path: hashes[key] for key, path in scenario.files_by_key().items() if key in hashes}

    def found(key: str, path: Path) -> Path:
        if key == "feeder.model":
            # Its files are named from its master's folder, and the master comes first.
            wanted = {name.removeprefix("feeder/"): it for name, it in hashes.items() if name.startswith("feeder/")}
        else:
            wanted = {path.name: profiles[path]} if key.endswith(".file") and path in profiles else {}
        if not wanted:
            return next(filter(Path.is_file, (path, *_places(path, folder))), path)

        def matches(place: Path) -> int:
            return sum(sha256(place.parent / name) == digest for name, digest in wanted.items())

        if matches(path) == len(wanted):
            return path
        others = [place for place in _places(path, folder) if sha256(place) in wanted.values()]
        return max([path, *others], key=matches)

    return with_paths(scenario, found)


def module_folders_found(recorded: Sequence[str], folder: Path, policy: str) -> tuple[str, ...]:
    top = policy.partition(":")[0].partition(".")[0]

    def holds_module(place: Path) -> bool:
        return (place / f"{top}.py").is_file() or (place / top).is_dir()

    if not recorded or any(holds_module(Path(name)) for name in recorded):
        return tuple(recorded)
    near = list(folder.resolve().parents)[:_MODULE_LEVELS]
    places = (above / tail for above in near for name in recorded for tail in (*_tails(Path(name)), Path()))
    return (*[str(place) for place in places if holds_module(place)][:1], *recorded)


def _places(path: Path, folder: Path) -> Iterator[Path]:
    """Where a file is if some folder above both it and the run has moved. The nearest come first."""
    folder = folder.resolve()
    return (above / tail for above in (folder, *folder.parents) for tail in _tails(path))


def _tails(path: Path) -> list[Path]:
    return [Path(*path.parts[first:]) for first in range(1, len(path.parts))]
