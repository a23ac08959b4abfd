"""Bringing a deployment in line with a newly installed release, while the old one still runs."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from airobe_coordinator.config import CommunitySettings
from airobe_coordinator.coordinator import Coordinator
from airobe_coordinator.deployment import backup
from airobe_coordinator.deployment.archive import copy_consistently
from airobe_coordinator.deployment.changes import apply, opened
from airobe_core.errors import InputError


class Upgraded(NamedTuple):
    """What an upgrade did, and found."""

    backup_file: Path
    unrated: list[Path]  # configurations without site ratings


def upgrade(root: Path) -> Upgraded:
    """Back up, prove on a copy that the state opens, then add the release's accounts and rights."""
    with opened(root) as (folder, _):
        folder.make(backup.BACKUPS)
        configs = [root / backup.CONFIG, root / "coordinator/compose.toml"]
        settings = {path: _community_settings(path) for path in configs if path.exists()}
        earlier = len(list((root / backup.BACKUPS).iterdir()))
    stamp = time.strftime("%Y-%m-%d", time.gmtime())
    backup_file = root / backup.BACKUPS / f"before-upgrade-{stamp}-{earlier + 1}.tar.gz"
    backup.back_up(root, backup_file)
    with opened(root):
        _open_copy_of_state(root, settings[root / backup.CONFIG])
    apply(root, [], [], {})
    unrated = [path for path, each in settings.items() if each.site_defaults.import_limit_kw is None]
    return Upgraded(backup_file, unrated)


def _community_settings(path: Path) -> CommunitySettings:
    try:
        return CommunitySettings.model_validate(backup.read_config(path), context={"folder": path.parent})
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise InputError(f"{path}: {place}: {first['msg']}; mend that and run this again") from None


def _open_copy_of_state(root: Path, settings: CommunitySettings) -> None:
    state_dir = backup.locate_state(root)[1]
    with tempfile.TemporaryDirectory(dir=root, prefix=".draft-") as scratch:
        for file in backup.state_files(state_dir):
            copy = scratch / file.relative_to(state_dir)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy_consistently(file, copy)
        try:
            Coordinator(settings, Path(scratch), time.time()).close()
        except InputError as error:
            raise InputError(str(error).replace(scratch, str(state_dir))) from None
