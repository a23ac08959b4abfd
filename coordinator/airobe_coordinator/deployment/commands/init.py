"""`airobe init`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airobe_core.errors import InputError, RunError

if TYPE_CHECKING:
    from airobe_coordinator.deployment.manifest import Manifest

RELOAD = """Have the broker read its files again; other sites stay connected:
  docker compose --env-file {env} exec mosquitto kill -HUP 1
  or: sudo systemctl reload airobe-mosquitto"""


def init(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder, or a deployment to change.")],
    more: Annotated[list[str] | None, typer.Argument(metavar="ID", hidden=True)] = None,
    sites: Annotated[
        list[str] | None, typer.Option(metavar="IDS", help="Sites to add, with commas or spaces between.")
    ] = None,
    revoke: Annotated[list[str] | None, typer.Option(metavar="IDS", help="Sites to shut out.")] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="The broker's name or address as sites reach it; repeatable. [default: localhost]",
        ),
    ] = None,
    port: Annotated[int | None, typer.Option(help="The broker's port. [default: 8883]")] = None,
    community: Annotated[str | None, typer.Option(help="Its name in topics. [default: home]")] = None,
    timezone: Annotated[str | None, typer.Option(help="Such as Europe/Stockholm. [default: UTC]")] = None,
    currency: Annotated[str | None, typer.Option(help="[default: EUR]")] = None,
    slot_minutes: Annotated[int | None, typer.Option(help="15, 30 or 60. [default: 15]")] = None,
    page_url: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="The dashboard's address in members' links. [default: http://localhost:8050]"
        ),
    ] = None,
    simulated: Annotated[
        bool, typer.Option("--simulated", help="Add the three sites of the Compose profile `simulated`.")
    ] = False,
) -> None:
    """Write a deployment with TLS and an account for each site, or add and revoke sites."""
    from airobe_coordinator.deployment.changes import apply
    from airobe_coordinator.deployment.manifest import SIMULATED_SITES, site_folder

    if revoke and (sites or simulated):
        raise InputError("add and revoke sites in two separate commands")
    if more and not (sites or revoke):
        raise InputError(f"{more[0]}: put --sites or --revoke before the ids")
    ids = split_ids([*(sites or revoke or []), *(more or [])])
    added, revoked = ([], ids) if revoke else ([*ids, *(SIMULATED_SITES if simulated else ())], [])
    settings = {"hosts": host, "port": port, "community": community, "timezone": timezone}
    settings |= {"currency": currency, "slot_minutes": slot_minutes, "page_url": page_url}
    outcome = apply(folder, added, revoked, {key: v for key, v in settings.items() if v is not None})

    if outcome.before is None:
        print(_welcome(folder, outcome.after))
        return
    for site in added:
        state = "is already a site" if site in outcome.before.sites else "added"
        print(f"{site} {state}: {folder / site_folder(site)}")
    if revoked:
        print(f"Revoked {', '.join(revoked)}: left out of plans and bills from now on.")
        print(_forget(folder, outcome.after, revoked))
    if page_url:
        print(f"Members' links now begin with {page_url}; their keys are the same.")
    if host:
        print(f"The broker has a new certificate, for {', '.join(outcome.after.hosts)}.")
    if outcome.after.site_url != outcome.before.site_url:
        print(f"Existing sites keep their url; set it to {outcome.after.site_url} where needed.")
    if outcome.after.listen_address != outcome.before.listen_address:
        print(f"Restart the broker, or run Compose's `up -d`, to listen on {outcome.after.listen_address}.")
    else:
        print(reload_advice(folder))


def split_ids(texts: list[str]) -> list[str]:
    """The ids in lists with commas, each once."""
    return list(dict.fromkeys(filter(None, (part.strip() for text in texts for part in text.split(",")))))


def reload_advice(folder: Path) -> str:
    """How to make the broker take up a change."""
    return RELOAD.format(env=shlex.quote(str(folder / ".env")))


def _forget(folder: Path, manifest: "Manifest", sites: list[str]) -> str:
    from airobe_coordinator.deployment.changes import clear_retained

    try:
        clear_retained(folder, manifest, sites)
    except RunError as error:
        return f"The broker still holds their last messages, so repeat this command once it runs.\n  {error}"
    return "Their retained messages are cleared."


def _welcome(folder: Path, manifest: "Manifest") -> str:
    place = shlex.quote(str(folder))
    reach = (
        "only from this machine; add --host NAME for sites elsewhere"
        if manifest.listen_address == "127.0.0.1"
        else "open to the network, with TLS and passwords"
    )
    return f"""\
Wrote community {manifest.community} ({manifest.timezone}, {manifest.currency}) with \
{len(manifest.sites)} site(s) to {folder}
Broker: {manifest.site_url}, {reach}.

1. Put in your tariff and start the server, in one of two ways:
     by hand   edit {place}/coordinator/coordinator.toml
               (cd {place}/mosquitto && mosquitto -c mosquitto.conf)
               airobe-coordinator run {place}/coordinator/coordinator.toml
     Compose   edit {place}/coordinator/compose.toml
               docker compose --env-file {place}/.env up -d    (in airobe's source folder)
2. Copy each folder in {place}/sites to its site, and describe the devices in its agent.toml:
     airobe-agent check agent.toml && airobe-agent run agent.toml
3. Watch it: airobe status {place}
4. Give each member the link in their folder's member-link; it opens only their own page."""
