"""Make sure that the packages beside this one are ours. Their names are also natural ones for a user's files."""

import hashlib
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("cosim", "federates", "eem", "hil", "feeders")


def claim_packages() -> None:
    """Raises ImportError where a user's module hides one. A mere folder of that name is harmless."""
    for name in ("eem", "hil", "feeders"):
        found = find_spec(name)
        if found and found.origin and Path(found.origin).resolve().parent != ROOT / name:
            raise ImportError(f"{found.origin} hides eem-cosim's own package {name!r}; rename it")
        if not (found and found.origin) and (ours := PathFinder.find_spec(name, [str(ROOT)])):
            sys.modules[name] = module_from_spec(ours)  # its __init__ holds no code


@cache
def code_digest(*folders: str) -> str:
    """It changes with any source file in these folders of the project."""
    digest = hashlib.sha256()
    for path in sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
