"""DataFrames as profiles. Each becomes a Parquet file, so it is read, hashed and kept as any other profile is."""

import re
import shutil
import sys
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.files import replacing, sha256

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

INPUTS = "inputs"  # in the run folder
_TIME_WORDS = re.compile(r"(?<![a-z])(time|timestamp|date|year|month|day|hours?|minutes?|seconds?)(?![a-z])", re.I)


def is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return type(value).__module__.startswith("pandas") and isinstance(value, pandas.DataFrame | pandas.Series)  # type: ignore[union-attr]


class GivenTables:
    """The files last as long as this does."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._timeless: dict[Path, str] = {}

    def add(self, key: str, table: Any) -> Path:
        """Raises ValueError."""
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="eem-tables-")).resolve()
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        frame = table.to_frame("value" if table.name is None else table.name) if table.ndim == 1 else table
        frame = frame.to_timestamp() if frame.index.dtype.name.startswith("period") else frame
        frame = frame.set_axis(list(map(str, frame.columns)), axis=1)
        draft = self._folder / "table"
        try:
            if frame.index.dtype.kind not in "iu" or _TIME_WORDS.search(str(frame.index.name)):
                frame = frame.reset_index(names=[str(name or "time") for name in frame.index.names])
            frame.to_parquet(draft, index=False)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ValueError(f"the table cannot be stored: {error}") from None
        path = draft.replace(self._folder / f"{key}-{sha256(draft)[:8]}.parquet")
        counts_rows = frame.index.dtype.kind in "iu" and (frame.index[1:] - frame.index[:-1] == 1).all()
        if (
            counts_rows
            and all(kind.kind in "fiu" for kind in frame.dtypes)
            and not any(map(_TIME_WORDS.search, frame.columns))
        ):
            self._timeless[path] = key
        return path

    def row_for_step(self, scenario: "Scenario") -> dict[str, Any]:
        """The overrides by which a table with no times, and no keys that give it any, has a row for each step."""
        overrides: dict[str, Any] = {}
        for path, key in self._timeless.items():
            source: Any = scenario.source(key)
            if getattr(source, "file", None) == path and not (source.step_s or source.time_column):
                overrides |= {
                    f"{key}.step_s": scenario.time.step_s,
                    f"{key}.start": source.start or scenario.time.start,
                }
        return overrides

    def unnamed(self, message: str) -> str:
        """Without these files' paths, which mean nothing to the user."""
        return re.sub(re.escape(f"{self._folder}") + r"\S+\.parquet", "the table", message) if self._folder else message

    def kept(self, path: Path, run_folder: Path) -> Path:
        """The run folder's copy of one of these files; any other stays where it is. Raises OSError."""
        if path.parent != self._folder:
            return path
        copy = run_folder / INPUTS / path.name
        copy.parent.mkdir(exist_ok=True)
        with replacing(copy) as partial:
            shutil.copyfile(path, partial)
        return copy
