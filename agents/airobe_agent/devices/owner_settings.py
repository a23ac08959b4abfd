"""What the owner had set on each device, kept on disk for as long as airobe has it changed."""

import logging
import os
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import get_args

from pydantic import ValidationError

from airobe_agent.devices.driver import Control
from airobe_core.errors import InputError
from airobe_core.fields import Model
from airobe_core.textfiles import MEGABYTE, read_bytes, write_text

log = logging.getLogger(__name__)

FILE_NAME = "owner-settings.json"
FORMAT = 1

Saved = dict[str, float]  # by the name of a SunSpec point, or the address of a register


class _Header(Model):
    format: int


class _Device(Model):
    address: str
    changed: dict[str, Saved]  # by what airobe took over: a control, or "grid_charging"


class _Content(_Header):
    devices: dict[str, _Device]


class OwnerFile:
    """The file for all of a site's devices. Opening it writes nothing."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / FILE_NAME
        self.problem: str | None = None
        self._damaged = False
        self._lock = threading.Lock()  # each device has its own thread
        self._devices = self._load()

    def changed(self) -> dict[str, list[str]]:
        """What is not handed back yet, by the device's name."""
        with self._lock:
            return {name: sorted(device.changed) for name, device in self._devices.items()}

    def of(self, addresses: Mapping[str, str]) -> dict[str, "OwnerSettings"]:
        """Each device's part, given its name and address. One that was renamed is known by its address."""
        gone = {device.address: name for name, device in self._devices.items() if name not in addresses}
        for name, address in addresses.items():
            if name not in self._devices and address in gone:
                self._devices[name] = self._devices.pop(gone.pop(address))
        return {
            name: OwnerSettings(
                self, name, address, self._devices[name].changed if name in self._devices else {}
            )
            for name, address in addresses.items()
        }

    def store(self, name: str, address: str, changed: dict[str, Saved]) -> None:
        """Write one device's part through to the disk. A disk that fails does not stop the control."""
        with self._lock:
            self._devices[name] = _Device(address=address, changed=changed)
            if not changed:
                del self._devices[name]
            try:
                if self._damaged:
                    with suppress(FileNotFoundError):
                        self.path.replace(self.path.with_suffix(".damaged"))
                    self._damaged = False
                write_text(self.path, _Content(format=FORMAT, devices=self._devices).model_dump_json())
                _sync_folder(self.path.parent)
                self.problem = None
            except (InputError, OSError):
                self.problem = f"cannot write {FILE_NAME}: a crash loses the owner's settings; check the disk"

    def _load(self) -> dict[str, _Device]:
        if not os.access(self.path, os.F_OK):
            return {}
        content = read_bytes(self.path, MEGABYTE)
        try:
            if _Header.model_validate_json(content).format > FORMAT:
                raise InputError(f"{self.path}: written by a newer airobe; upgrade this one")
            return dict(_Content.model_validate_json(content).devices)
        except ValidationError:
            self._damaged = True
            self.problem = f"{FILE_NAME} is damaged; check grid charging, output limit and timers by hand"
            log.error("%s", self.problem)
            return {}


class OwnerSettings:
    """One device's saved settings. An entry, even an empty one, means that airobe has taken over."""

    def __init__(self, file: OwnerFile, name: str, address: str, changed: dict[str, Saved]) -> None:
        self._file, self._name, self._address, self._changed = file, name, address, changed

    def saved(self, taken: str) -> Saved | None:
        """The owner's settings for what airobe has taken over, or None if it has not."""
        return self._changed.get(taken)

    def held(self) -> set[Control]:
        """The controls that are not handed back yet. Grid charging goes back with the battery."""
        taken = {"battery_kw" if what == "grid_charging" else what for what in self._changed}
        return {control for control in get_args(Control) if control in taken}

    def keep(self, taken: str, found: Saved) -> Saved:
        """Save what is found before the first change. What is saved already stands, and is returned."""
        self.replace(taken, found | self._changed.get(taken, {}))
        return self._changed[taken]

    def replace(self, taken: str, settings: Saved) -> None:
        """Save these, whatever was saved before."""
        self._store(self._changed | {taken: settings})

    def forget(self, taken: str) -> None:
        """Note that the owner's settings are back on the device."""
        self._store({key: settings for key, settings in self._changed.items() if key != taken})

    def warnings(self) -> list[str]:
        """Trouble with the file."""
        return [self._file.problem] if self._file.problem else []

    def _store(self, changed: dict[str, Saved]) -> None:
        if changed != self._changed or (changed and self._file.problem):
            self._changed = changed
            self._file.store(self._name, self._address, changed)


def _sync_folder(folder: Path) -> None:
    """The file's new name must outlast a power cut too."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
