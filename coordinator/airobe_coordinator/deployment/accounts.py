"""Who may log in to the broker, and what each may read and write."""

import hashlib
import secrets
from base64 import b64encode
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from airobe_coordinator.deployment.manifest import Manifest, site_folder
from airobe_coordinator.standby.election import STANDBY_SUFFIX
from airobe_core.home_assistant import discovery_filter, discovery_packets
from airobe_core.home_assistant_controls import controls_topic
from airobe_core.messages import Description
from airobe_core.probe import TWIN_SUFFIX
from airobe_core.topics import CHANNELS, Topics, level
from airobe_core.wishes import Wish

COORDINATOR, STATUS, ADMIN, HEALTH = "coordinator", "status", "admin", "health"
# Mosquitto's own count. More would add nothing to 192 random bits, and it hashes on its only thread.
HASH_ROUNDS = 101


class Account(NamedTuple):
    """A login on the broker, and its lines in the ACL."""

    username: str
    password_file: Path  # within the deployment
    rights: list[str]


def site_username(site: str) -> str:
    return f"site-{level(site)}"


def discovery_topics(community: str, site: str) -> list[str]:
    """The controls', and every sensor's, since what a site lacks is published too, as an empty message."""
    packets = discovery_packets(Topics(community), community, site, Description(slot_minutes=15))
    return [*(packet.topic for packet in packets), controls_topic(community, site)]


def site_accounts(community: str, site: str) -> list[Account]:
    topics, folder, username = Topics(community), site_folder(site), site_username(site)
    own = [topics.topic(channel.message, site) for channel in CHANNELS if channel.route == "from-site"]
    heard = [topics.topic(channel.message, site) for channel in CHANNELS if channel.route != "from-site"]
    rights = [f"readwrite {topic}" for topic in own] + [f"read {topic}" for topic in heard]
    # Topic by topic: under a wildcard, one site could fill the broker with retained messages.
    sensors = [f"write {topic}" for topic in discovery_topics(community, site)]
    viewed = [f"read {topic}" for topic in (*own, *heard, discovery_filter(community, site))]
    wishing = [f"read {controls_topic(community, site)}", f"write {topics.topic(Wish, site)}"]
    return [
        Account(username, folder / "password", rights + sensors),
        Account(username + TWIN_SUFFIX, folder / "password", rights),
        Account(f"{username}@view", folder / "view-password", viewed),
        Account(f"{username}@home", folder / "home-password", viewed + wishing),
    ]


def all_accounts(manifest: Manifest) -> Iterator[Account]:
    topics = Topics(manifest.community)
    sent = [topics.topic(channel.message) for channel in CHANNELS if channel.route != "from-site"]
    sent.append(topics.orders("answer"))
    control = [f"read {topics.prefix}/#", *(f"write {topic}" for topic in sent)]
    for suffix in ("", TWIN_SUFFIX, STANDBY_SUFFIX):
        yield Account(COORDINATOR + suffix, Path("coordinator/password"), control)
    yield Account(STATUS, Path("status/password"), [f"read {topics.prefix}/#"])
    yield Account("feeds", Path("admin/feeds-password"), [f"write {topics.prefix}/feeds/#"])
    ordering = [f"write {topics.orders(leaf)}" for leaf in ("place", "cancel")]
    yield Account("operator", Path("admin/operator-password"), [*ordering, f"read {topics.orders('answer')}"])
    # It clears what a revoked site left behind.
    clearing = [f"readwrite {topics.prefix}/sites/#", "write homeassistant/+/+/+/config"]
    yield Account(ADMIN, Path("admin/password"), clearing)
    yield Account(HEALTH, Path("admin/health-password"), [])
    for site in manifest.sites:
        yield from site_accounts(manifest.community, site)


def acl_text(manifest: Manifest) -> str:
    blocks = ["# `airobe init` writes what follows anew each time."]
    for account in all_accounts(manifest):
        blocks.append(
            "\n".join([f"user {account.username}", *(f"topic {right}" for right in account.rights)])
        )
    return "\n\n".join(blocks) + "\n"


def new_password() -> str:
    return secrets.token_hex(24)


def hashed(password: str) -> str:
    """As mosquitto_passwd writes it: PBKDF2 with SHA-512."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, HASH_ROUNDS)
    return f"$7${HASH_ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}"
