"""Replacing a deployment's secrets. No configuration or state is touched."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from airobe_coordinator.deployment import accounts, writer
from airobe_coordinator.deployment.certificates import new_authority
from airobe_coordinator.deployment.changes import opened
from airobe_coordinator.deployment.folder import Folder
from airobe_coordinator.deployment.manifest import MANIFEST, Manifest, site_folder
from airobe_coordinator.deployment.member_links import LINK, delivery_folder, write_links
from airobe_core.errors import InputError

# Each password's file, and who must be given the new one.
_PASSWORDS = {
    "coordinator": ("coordinator/password", "restart the coordinator, and copy it to a standby"),
    "status": ("status/password", "copy it to wherever else `airobe status` runs"),
    "feeds": ("admin/feeds-password", "give it to whatever publishes your prices or weather"),
    "operator": ("admin/operator-password", "give it to whatever sends orders over MQTT"),
    "admin": ("admin/password", "nothing else needs it"),
    "health": ("admin/health-password", "nothing else needs it"),
}
SERVER_SECRETS = (*_PASSWORDS, "dashboard", "broker-key")
SECRETS = (*SERVER_SECRETS, "ca")


def rotate(root: Path, secrets: Sequence[str], sites: Sequence[str], links: Sequence[str] = ()) -> list[str]:
    """Replace the secrets that are named, all passwords of `sites`, and the members' `links`.

    `server` stands for all of SERVER_SECRETS. Returns what is left to do.
    """
    named = {each for name in secrets for each in (SERVER_SECRETS if name == "server" else [name])}
    with opened(root) as (folder, manifest):
        if unknown := sorted(named - set(SECRETS)):
            raise InputError(
                f"there is no secret {unknown[0]!r}; choose from {', '.join(SECRETS)} and server, "
                "or give a site as --sites ID"
            )
        if unknown := [site for site in (*sites, *links) if site not in manifest.sites]:
            raise InputError(f"{root}: there is no site {unknown[0]!r}; {MANIFEST} lists the sites")
        # The keys come first: that step alone can be refused, and then nothing has changed.
        steps: dict[str, Callable[[Folder, Manifest], str]] = {"ca": _authority, "broker-key": _broker_key}
        steps |= {name: partial(_server_password, name) for name in _PASSWORDS} | {"dashboard": _dashboard}
        done = [f"{name}: {step(folder, manifest)}" for name, step in steps.items() if name in named]
        if links:
            write_links(folder, manifest, links)
            places = {site: root / delivery_folder(folder, site) / LINK for site in links}
            done += [
                f"{site}: the old link is dead; give the member the one in {places[site]}" for site in links
            ]
        return done + _site_passwords(folder, manifest, sites)


def _server_password(name: str, folder: Folder, manifest: Manifest) -> str:
    path, advice = _PASSWORDS[name]
    _replace_passwords(folder, manifest, {Path(path): Path(path)})
    if name == "health":
        writer.write_health_login(folder)
    return f"new password in {folder.root / path}; {advice}"


def _site_passwords(folder: Folder, manifest: Manifest, sites: Sequence[str]) -> list[str]:
    targets: dict[Path, Path] = {}
    done = []
    for site in sites:
        own, place = site_folder(site), delivery_folder(folder, site)
        targets |= {own / name: place / name for name in ("password", "view-password", "home-password")}
        done.append(
            f"{site}: copy password, view-password and home-password from {folder.root / place} to the site, "
            "and restart its agent"
        )
    if targets:
        _replace_passwords(folder, manifest, targets)
    return done


def _replace_passwords(folder: Folder, manifest: Manifest, targets: dict[Path, Path]) -> None:
    """`targets` maps an account's usual password file to the one in which its new password goes."""
    passwords = {path: accounts.new_password() for path in targets}
    hashes = writer.read_hashes(folder)
    for account in accounts.all_accounts(manifest):
        if account.password_file in passwords:
            hashes[account.username] = accounts.hashed(passwords[account.password_file])
    for path, password in passwords.items():
        folder.write(targets[path], password + "\n")
    writer.write_hashes(folder, hashes)


def _dashboard(folder: Folder, _manifest: Manifest) -> str:
    folder.write(path := "coordinator/dashboard-token", accounts.new_password() + "\n")
    return f"new token in {folder.root / path}; restart the coordinator"


def _broker_key(folder: Folder, manifest: Manifest) -> str:
    writer.issue_broker_certificate(folder, manifest)
    return "new key and certificate, which the sites trust already"


def _authority(folder: Folder, manifest: Manifest) -> str:
    authority = new_authority()
    folder.write("admin/ca.key", authority.key)
    holders = [Path(part) for part in ("admin", "mosquitto", "coordinator", "status")]
    for holder in filter(folder.has, [*holders, *map(site_folder, manifest.sites)]):
        folder.write(holder / "ca.crt", authority.certificate)
    writer.issue_broker_certificate(folder, manifest)
    return (
        f"copy {folder.root / 'admin/ca.crt'} to every site, then restart the coordinator and the agents; "
        "without it none can connect anew"
    )
