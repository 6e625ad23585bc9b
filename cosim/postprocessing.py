"""What a run leaves for others to judge it by: validation.json and report.html."""

from pathlib import Path

from cosim.errors import RunFolderError
from cosim.files import write_json
from cosim.results.result import Result
from cosim.validation.outcome import Validation
from cosim.validation.verdict import validate

VALIDATION = "validation.json"
REPORT = "report.html"


def postprocess(result: Result) -> str:
    """Write both files, and return the verdict in one line. A run is not lost for want of them: the line says why."""
    try:
        return write_both(result, result.folder).verdict
    except RunFolderError as error:
        return f"Validation and report NOT written: {error}"


def write_both(result: Result, folder: Path) -> Validation:
    """Raises RunFolderError."""
    from cosim.report.details import Details
    from cosim.report.run_report import write_report

    details = Details(result.layout, result.summary["steps"])
    validation = validate(result, details.add)
    write_validation(validation, folder)
    if not is_kept(folder / REPORT, validation):
        write_report(folder / REPORT, result, validation, details)
    return validation


def is_kept(path: Path, validation: Validation) -> bool:
    """A verdict that was reached with the feeder is worth more than one that had to do without it."""
    return validation["feeder_files"].figures.get("opened") is False and path.exists()


def write_validation(validation: Validation, folder: Path) -> None:
    if is_kept(folder / VALIDATION, validation):
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / VALIDATION, validation.as_json())
    except OSError as error:
        cause = f"cannot write {folder / VALIDATION}: {error.strerror}"
        raise RunFolderError(f"{cause}; choose another folder with --out") from None
