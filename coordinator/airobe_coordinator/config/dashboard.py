"""The `[dashboard]` table of the coordinator's configuration."""

import ipaddress
import re
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from airobe_core.fields import LocalPath, Model, Secret

# What fits unchanged in an HTTP header, and is too long to guess.
_TOKEN = re.compile(r"[!-~]{16,200}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class DashboardSettings(Model):
    host: str = Field("127.0.0.1", min_length=1, max_length=253)
    port: int = Field(8050, ge=0, le=65535, description="0 takes any free port.")
    token: Secret | None = Field(None, description="Required unless the host is a loopback address.")
    links_file: LocalPath = Field(Path("links.json"), validate_default=True, description="Members' links.")

    @property
    def url(self) -> str:
        """Where this machine reaches it."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.token is None and not is_loopback(self.host):
            raise ValueError(f"other machines can reach {self.host}; set a token, or use host 127.0.0.1")
        if self.token is not None and not _TOKEN.fullmatch(self.token.get_secret_value()):
            raise ValueError(
                "the token needs 16 to 200 ASCII characters and no spaces; `openssl rand -hex 24` makes one"
            )
        return self
