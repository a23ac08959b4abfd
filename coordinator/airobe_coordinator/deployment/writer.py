"""Bringing a deployment's files in line with its manifest.

Each step keeps what exists, so a second run adds what is missing, finishes an interrupted run and
leaves alone what the user has edited.
"""

import json
import re
import time
from importlib.resources import files
from pathlib import Path
from string import Template

from airobe_coordinator.deployment import accounts
from airobe_coordinator.deployment.certificates import Identity, new_authority, new_broker
from airobe_coordinator.deployment.folder import Folder
from airobe_coordinator.deployment.manifest import MANIFEST, SIMULATED_SITES, Manifest, site_folder
from airobe_coordinator.deployment.member_links import delivery_folder, write_links
from airobe_coordinator.members.revocations import Revocations
from airobe_core.errors import InputError

# The broker as this machine and as the other containers know it.
OWN_HOSTS = ("localhost", "127.0.0.1", "::1", "mosquitto")
CONTAINER_URL = "mqtts://mosquitto:8883"


def write_deployment(folder: Folder, manifest: Manifest, renew: bool) -> None:
    """`renew` issues the broker a new certificate, and has it listen as `manifest.hosts` need."""
    folder.write(MANIFEST, manifest.model_dump_json(indent=2, exclude_none=True) + "\n")
    folder.keep(".gitignore", "# This folder holds secrets.\n*\n")
    for site in manifest.revoked:
        _retire(folder, site)
    authority = _write_certificates(folder, manifest, renew)
    new_usernames = _write_passwords(folder, manifest)
    _write_broker(folder, manifest, renew)
    _write_environment(folder, manifest, renew)
    _write_server_side(folder, manifest, authority)
    for site in manifest.sites:
        # A site's folder may have been moved to its own machine: it is not made again.
        if accounts.site_username(site) in new_usernames or folder.has(site_folder(site)):
            _write_site(folder, manifest, site, authority)
    write_links(folder, manifest)


def _retire(folder: Folder, site: str) -> None:
    """Set the site's files aside, so that its password is never taken up again."""
    if folder.has(place := site_folder(site)):
        folder.make("revoked")
        (folder.root / place).rename(folder.root / "revoked" / f"{place.name}.{time.time_ns()}")


def _write_certificates(folder: Folder, manifest: Manifest, renew: bool) -> str:
    """Returns the authority's certificate. Its key is needed only here, so it may be kept elsewhere."""
    has_broker = folder.has("mosquitto/broker.crt")
    if not folder.has("admin/ca.crt") and not has_broker:
        authority = new_authority()
        folder.write("admin/ca.key", authority.key)
        folder.write("admin/ca.crt", authority.certificate)
    if renew or not has_broker:
        issue_broker_certificate(folder, manifest)
    return folder.read("admin/ca.crt")


def issue_broker_certificate(folder: Folder, manifest: Manifest) -> None:
    """Give the broker a new key, and a certificate from the deployment's authority."""
    try:
        authority = Identity(folder.read("admin/ca.crt"), folder.read("admin/ca.key"))
        broker = new_broker(authority, [*manifest.hosts, *OWN_HOSTS])
    except (ValueError, TypeError):
        place = folder.root / "admin"
        raise InputError(f"{place}: ca.key and ca.crt are not a pair; restore them from a backup") from None
    folder.write("mosquitto/broker.key", broker.key)
    folder.write("mosquitto/broker.crt", broker.certificate)


def read_hashes(folder: Folder) -> dict[str, str]:
    """The broker's password file, by username."""
    entries = (line.partition(":") for line in folder.read("mosquitto/passwords", "").splitlines())
    return {username: digest for username, _, digest in entries if digest}


def write_hashes(folder: Folder, hashes: dict[str, str]) -> None:
    """Replace the broker's password file."""
    folder.write("mosquitto/passwords", "".join(f"{name}:{digest}\n" for name, digest in hashes.items()))


def write_health_login(folder: Folder) -> None:
    """Write the file of mosquitto_sub's options, which keeps the password out of the process list."""
    password = _secret(folder, "admin/health-password")
    folder.write("mosquitto/mosquitto_sub", f"-u {accounts.HEALTH}\n-P {password}\n")


def _write_passwords(folder: Folder, manifest: Manifest) -> set[str]:
    """Returns the accounts that are new. Those added with mosquitto_passwd stay."""
    hashes = read_hashes(folder)
    for site in manifest.revoked:
        for account in accounts.site_accounts(manifest.community, site):
            hashes.pop(account.username, None)
    new = [account for account in accounts.all_accounts(manifest) if account.username not in hashes]
    known = [site for site in manifest.sites if accounts.site_username(site) in hashes]
    places = {site_folder(site): delivery_folder(folder, site) for site in known}
    for account in new:
        place, name = account.password_file.parent, account.password_file.name
        hashes[account.username] = accounts.hashed(_secret(folder, places.get(place, place) / name))
    write_hashes(folder, hashes)
    return {account.username for account in new}


def _write_broker(folder: Folder, manifest: Manifest, renew: bool) -> None:
    own_rules = folder.keep(
        "mosquitto/acl.local", "# Rules of your own go in acl.local; `airobe init` copies them to acl.\n"
    )
    # They go first, or a rule that names no user would go to the last site.
    folder.write("mosquitto/acl", f"{own_rules}\n{accounts.acl_text(manifest)}")
    listener = f"listener {manifest.port} {manifest.listen_address}"
    config = folder.keep("mosquitto/mosquitto.conf", _template("mosquitto.conf", listener=listener))
    if renew:
        folder.write("mosquitto/mosquitto.conf", re.sub(r"(?m)^listener .*$", listener, config, count=1))
    folder.keep("mosquitto/conf.d/airobe.conf", _template("airobe.conf"))
    folder.make("mosquitto/data")
    if not folder.has("mosquitto/mosquitto_sub"):
        write_health_login(folder)
    folder.keep("mosquitto/ca.crt", folder.read("admin/ca.crt"))


def _write_environment(folder: Folder, manifest: Manifest, renew: bool) -> None:
    current = {
        "AIROBE_DIR": f"'{folder.root.resolve()}'",
        "AIROBE_BROKER_USER": "{}:{}".format(*folder.owner("mosquitto")),
        "AIROBE_USER": "{}:{}".format(*folder.owner("coordinator")),
    }
    listening = {"AIROBE_BROKER_BIND": manifest.listen_address, "AIROBE_BROKER_PORT": str(manifest.port)}
    secrets = {name: accounts.new_password() for name in ("INFLUX_PASSWORD", "INFLUX_TOKEN")}
    text = folder.keep(".env", _template("compose.env", **current, **listening, **secrets))
    changes = current | listening if renew else current
    lines = ((line.partition("=")[0], line) for line in text.splitlines())
    folder.write(".env", "".join(f"{k}={changes[k]}\n" if k in changes else f"{line}\n" for k, line in lines))


def _write_server_side(folder: Folder, manifest: Manifest, authority: str) -> None:
    url = f"mqtts://localhost:{manifest.port}"
    for name, broker_url in (("coordinator", url), ("compose", CONTAINER_URL)):
        head = _template("coordinator.toml", **_shared(manifest, broker_url, accounts.COORDINATOR))
        folder.keep(f"coordinator/{name}.toml", f"{head}\n{_template(f'{name}-services.toml')}")
    _secret(folder, "coordinator/dashboard-token")
    folder.write("coordinator/revoked.json", Revocations(sites=manifest.revoked).model_dump_json() + "\n")
    folder.make("coordinator/state")
    folder.keep("status/status.toml", _template("status.toml", **_shared(manifest, url, accounts.STATUS)))
    for part in ("coordinator", "status"):
        folder.keep(f"{part}/ca.crt", authority)


def _write_site(folder: Folder, manifest: Manifest, site: str, authority: str) -> None:
    place = site_folder(site)
    url = CONTAINER_URL if site in SIMULATED_SITES else manifest.site_url
    values = _shared(manifest, url, accounts.site_username(site))
    folder.keep(place / "agent.toml", _template("agent.toml", site=_toml(site), **values))
    folder.keep(place / "ca.crt", authority)
    folder.make(place / "state")


def _shared(manifest: Manifest, url: str, username: str) -> dict[str, str]:
    values = manifest.model_dump(include={"community", "timezone", "currency", "slot_minutes"})
    broker = _template("broker.toml", url=_toml(url), username=_toml(username)).rstrip()
    return {key: _toml(value) for key, value in values.items()} | {"broker": broker}


def _secret(folder: Folder, path: Path | str) -> str:
    secret = folder.keep(path, accounts.new_password() + "\n").strip()
    if not secret:
        raise InputError(f"{folder.root / path}: the file is empty; delete it to get a new password")
    return secret


def _toml(value: str | int) -> str:
    return json.dumps(value, ensure_ascii=False)  # for printable text, JSON's strings are TOML's


def _template(name: str, **values: str) -> str:
    return Template((files(__package__) / "templates" / name).read_text(encoding="utf-8")).substitute(values)
