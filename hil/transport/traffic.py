"""The record of everything said to a device or instrument: one JSON object a line."""

import json
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from hil.errors import BenchRefusal

log = logging.getLogger(__name__)

TRAFFIC_LOG = "device_traffic.jsonl"


class TrafficLog:
    def __init__(self, path: Path | None = None, listener: Callable[[dict[str, Any]], None] | None = None) -> None:
        self.step: int | None = None
        self._path = path
        self._listener = listener
        self._file: TextIO | None = None
        self._lock = threading.RLock()

    def open(self) -> None:
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a", encoding="utf-8", buffering=1)
        except OSError as error:
            raise BenchRefusal(f"Cannot write {self._path}: {error.strerror}") from error

    def record(self, device: str, event: str, **details: Any) -> None:
        entry = {"time": round(time.time(), 4), "step": self.step, "device": device, "event": event, **details}
        if self._listener:
            self._listener(entry)
        with self._lock:
            if self._file is None:
                return
            try:
                self._file.write(json.dumps(entry, separators=(",", ":")) + "\n")
            except OSError as error:  # a full disk must not keep the safe values from going out
                log.error("Device traffic is no longer recorded in %s: %s", self._path, error)
                self.close()

    def close(self) -> None:
        with self._lock, suppress(OSError):
            file, self._file = self._file, None
            if file:
                file.close()
