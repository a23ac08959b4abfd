"""`airobe rotate`, `backup`, `restore` and `upgrade`."""

from pathlib import Path
from typing import Annotated

import typer

from airobe_coordinator.deployment.commands.init import reload_advice, split_ids
from airobe_core.errors import InputError

Deployment = Annotated[Path, typer.Argument(help="The folder that `airobe init` wrote.")]


def rotate(
    folder: Deployment,
    secrets: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SECRET]...",
            help="coordinator, status, feeds, operator, admin, health, dashboard, broker-key; "
            "server (all those); ca.",
        ),
    ] = None,
    sites: Annotated[
        list[str] | None,
        typer.Option(metavar="IDS", help="Sites to give new passwords, with commas between."),
    ] = None,
    links: Annotated[
        list[str] | None, typer.Option(metavar="IDS", help="Sites whose members get a new link.")
    ] = None,
) -> None:
    """Replace passwords, links, the dashboard's token or keys. Configuration and state stay as they are."""
    from airobe_coordinator.deployment import rotation

    ids = split_ids(sites or [])
    if not (secrets or ids or links):
        raise InputError(f"name what to replace: --sites ID, server, or one of {', '.join(rotation.SECRETS)}")
    print("\n".join(rotation.rotate(folder, secrets or [], ids, split_ids(links or []))))
    if ids or (secrets and secrets != ["dashboard"]):
        print(reload_advice(folder))


def backup(
    path: Annotated[Path, typer.Argument(help="A deployment's folder, or a coordinator's TOML file.")],
    file: Annotated[Path, typer.Argument(help="The new backup, such as airobe-2025-06-02.tar.gz.")],
) -> None:
    """Write the state, configuration and secrets to one file. The coordinator may be running."""
    from airobe_coordinator.deployment.backup import back_up

    count = back_up(path, file)
    print(f"Wrote {count} files to {file} ({file.stat().st_size / 1e6:.1f} MB).")
    print("It is not encrypted: keep it private, and on another machine.")


def restore(
    path: Annotated[
        Path,
        typer.Argument(
            help="A deployment or a coordinator's TOML file, for the state; a new folder, for all."
        ),
    ],
    file: Annotated[Path, typer.Argument(help="A file from `airobe backup`.")],
) -> None:
    """Go back to a backup. Agents then resend the samples that it lacks."""
    from airobe_coordinator.deployment.backup import restore as restore_backup
    from airobe_core.slots import to_iso

    done = restore_backup(file, path)
    what = "deployment" if done.whole else "state"
    print(f"Restored the {what} of {done.label.community} as of {to_iso(int(done.label.time))}.")
    if done.set_aside:
        print(f"The state that was there is in {done.set_aside}")
    if done.whole:
        print("Its sites and secrets are the backup's: repeat any later `airobe init` and `airobe rotate`.")
    print(f"Start the {'broker and the ' if done.whole else ''}coordinator; agents resend what it lacks.")


def upgrade(folder: Deployment) -> None:
    """After installing a new release: back up, try the state, and update the broker's accounts."""
    from airobe_coordinator.deployment.upgrade import upgrade as upgrade_deployment

    done = upgrade_deployment(folder)
    print(f"Backed up to {done.backup_file}")
    print("This release opens the state. The broker's accounts and rights are up to date.")
    print(f"Each site's member-link and home-password are in its folder, or else in {folder / 'handover'}")
    for config in done.unrated:
        print(
            f"{config} has no [site_defaults], so one wrong meter can mislead the plan; see docs/members.md"
        )
    print(reload_advice(folder))
    print("Then restart the coordinator. Agents can follow at any time.")
