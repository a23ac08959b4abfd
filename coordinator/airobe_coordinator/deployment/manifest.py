"""What a deployment consists of. It is kept in the deployment's folder as deployment.json."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from airobe_coordinator.config.dashboard import is_loopback
from airobe_core.fields import Model, Name, SlotMinutes, Timezone
from airobe_core.topics import level

MANIFEST = "deployment.json"
MAX_SITES = 10_000
MAX_FOLDER_NAME = 200
# The services of docker-compose.yml's profile `simulated`.
SIMULATED_SITES = ("simulated-1", "simulated-2", "simulated-3")
_HOST_NAME = re.compile(r"(?!-)[a-z0-9-]{1,63}(\.(?!-)[a-z0-9-]{1,63})*")


def site_folder(site: str) -> Path:
    return Path("sites", re.sub(r"^\.", "%2E", level(site)))


def _check_site(site: str) -> str:
    if len(level(site)) > MAX_FOLDER_NAME:
        raise ValueError("the id is too long to name a folder; shorten it")
    return site


def _check_host(host: str) -> str:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        if len(host) > 253 or not _HOST_NAME.fullmatch(host.lower()):
            raise ValueError("give a host name or an IP address alone, such as ems.example.org") from None
        return host.lower()
    if address.is_unspecified or "%" in host:
        raise ValueError("give the name or address by which the sites reach this server")
    return str(address)


def _check_currency(code: str) -> str:
    if not re.fullmatch("[A-Z]{3}", code):
        raise ValueError("give a code of three capitals, such as EUR or SEK")
    return code


SiteId = Annotated[Name, AfterValidator(_check_site)]
Host = Annotated[str, AfterValidator(_check_host)]


def _check_page_url(url: str) -> str:
    if not re.fullmatch(r"https?://[A-Za-z0-9.:\[\]-]{1,260}(/[A-Za-z0-9._~/-]{0,200})?", url):
        raise ValueError("give the dashboard's address, such as https://ems.example.org")
    return url


class Manifest(Model):
    format: Literal[1] = 1
    community: Name = "home"
    timezone: Timezone = "UTC"
    currency: Annotated[str, AfterValidator(_check_currency)] = "EUR"
    slot_minutes: SlotMinutes = 15
    hosts: list[Host] = Field(["localhost"], min_length=1, max_length=20)
    port: int = Field(8883, ge=1, le=65_535)
    sites: list[SiteId] = Field([], max_length=MAX_SITES)
    revoked: list[SiteId] = []
    page_url: Annotated[str, AfterValidator(_check_page_url)] | None = (
        None  # where members reach the dashboard
    )

    @model_validator(mode="after")
    def _sites_differ(self) -> Self:
        seen: dict[str, str] = {}
        for site in self.sites:
            if (other := seen.setdefault(site.casefold(), site)) != site:
                raise ValueError(f"sites {other} and {site} differ only in case; rename one")
        return self

    @property
    def listen_address(self) -> str:
        """Loopback, until a name is given by which other machines reach the broker."""
        return "127.0.0.1" if all(map(is_loopback, self.hosts)) else "0.0.0.0"

    @property
    def site_url(self) -> str:
        host = self.hosts[0]
        return f"mqtts://{f'[{host}]' if ':' in host else host}:{self.port}"
