"""What `airobe init` was asked to do, checked against what the folder holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import SecretStr, ValidationError

from airobe_coordinator.deployment.accounts import ADMIN, discovery_topics
from airobe_coordinator.deployment.folder import Folder
from airobe_coordinator.deployment.manifest import MANIFEST, Manifest
from airobe_coordinator.deployment.writer import write_deployment
from airobe_core.documents import load_json
from airobe_core.errors import InputError, RunError
from airobe_core.link import BrokerSettings
from airobe_core.probe import ECHO_S, listen, visit
from airobe_core.topics import CHANNELS, Packet, Topics

_FLAGS = {
    "hosts": "--host",
    "slot_minutes": "--slot-minutes",
    "revoked": "--revoke",
    "page_url": "--page-url",
}


@dataclass(frozen=True)
class Outcome:
    """The manifest before and after a change."""

    before: Manifest | None
    after: Manifest


def apply(root: Path, add: list[str], revoke: list[str], settings: dict[str, Any]) -> Outcome:
    """Create or change a deployment. `settings` holds those fields of the manifest that the user gave."""
    if "'" in str(root.resolve()) or not str(root.resolve()).isprintable():
        raise InputError(f"{root}: Compose cannot read this path; choose one without quotes or line breaks")
    with disk_errors_named(root):
        if not root.exists():
            _revise(root, None, add, revoke, settings)  # so that bad input leaves nothing behind
            root.mkdir(0o755, parents=True, exist_ok=True)
        folder = Folder(root)
        with folder.locked():
            before = _existing(folder)
            after = _revise(root, before, add, revoke, settings)
            write_deployment(folder, after, renew="hosts" in settings)
    return Outcome(before, after)


@contextmanager
def opened(root: Path) -> Iterator[tuple[Folder, Manifest]]:
    """An existing deployment, held against other commands."""
    folder = Folder(root)
    with disk_errors_named(root):
        if not folder.has(MANIFEST):
            raise InputError(f"{root}: there is no {MANIFEST}; give the folder that `airobe init` wrote")
        with folder.locked():
            yield folder, load_json(root / MANIFEST, Manifest)


@contextmanager
def disk_errors_named(root: Path) -> Iterator[None]:
    """Turn an OSError into an InputError that names the file."""
    try:
        yield
    except OSError as error:
        place = error.filename or root
        raise InputError(f"{place}: {error.strerror}; mend that and run the same command again") from None


def clear_retained(root: Path, manifest: Manifest, sites: list[str]) -> None:
    """Clear the sites' retained messages, so that no client sees them again. Raises RunError."""
    try:
        password = SecretStr(Folder(root).read("admin/password").strip())
    except OSError as error:
        raise RunError(f"{error.filename}: {error.strerror}") from None
    url = f"mqtts://localhost:{manifest.port}"
    broker = BrokerSettings(url=url, username=ADMIN, password=password, ca_file=root / "admin/ca.crt")
    topics = Topics(manifest.community)
    kinds = [channel.message for channel in CHANNELS if channel.retain and channel.route != "broadcast"]
    unconfirmed = {topics.topic(kind, site) for site in sites for kind in kinds}
    sensors = [topic for site in sites for topic in discovery_topics(manifest.community, site)]

    def hear(packet: Packet) -> None:
        if not packet.payload:
            unconfirmed.discard(packet.topic)

    with visit(broker, sorted(unconfirmed)) as link:
        for topic in [*sensors, *sorted(unconfirmed)]:
            link.publish(Packet(topic, b"", retain=True))
        listen(link, hear, ECHO_S, until=lambda: not unconfirmed)
    if unconfirmed:
        raise RunError(f"{url}: the broker's ACL does not let {ADMIN} clear {min(unconfirmed)}")


def _existing(folder: Folder) -> Manifest | None:
    if folder.has(MANIFEST):
        return load_json(folder.root / MANIFEST, Manifest)
    if any(folder.root.iterdir()):
        raise InputError(f"{folder.root}: the folder holds other files; choose a new or an empty one")
    return None


def _revise(
    root: Path, before: Manifest | None, add: list[str], revoke: list[str], settings: dict[str, Any]
) -> Manifest:
    old = before or Manifest()
    if unknown := [site for site in revoke if site not in (*old.sites, *old.revoked)]:
        raise InputError(f"{root}: no site {unknown[0]!r} to revoke; {MANIFEST} lists the sites")
    if not before and not add:
        raise InputError("name the sites, as in --sites house-1,house-2")
    for key, value in settings.items():
        if before and key not in ("hosts", "page_url") and value != getattr(before, key):
            raise InputError(
                f"{root}: its {key} is {getattr(before, key)}, and every site has a copy of that; "
                f"leave out {_flag(key)}, or start a new folder"
            )
    members = {
        "sites": [site for site in dict.fromkeys([*old.sites, *add]) if site not in revoke],
        "revoked": [site for site in dict.fromkeys([*old.revoked, *revoke]) if site not in add],
    }
    try:
        return Manifest(**old.model_dump() | settings | members)
    except ValidationError as error:
        first = error.errors()[0]
        given = f" {first['input']!r:.80}" if isinstance(first["input"], str | int) else ""
        flag = _flag(str(first["loc"][0]) if first["loc"] else "sites")
        raise InputError(f"{flag}{given}: {first['msg'].removeprefix('Value error, ')}") from None


def _flag(key: str) -> str:
    return _FLAGS.get(key, f"--{key}")
