"""The `[influx]` table of the coordinator's configuration."""

from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from airobe_core.fields import LocalPath, Model, Name, Secret


class InfluxSettings(Model):
    url: str = "http://127.0.0.1:8086"
    bucket: Name = Field("airobe", description="In version 1, the database.")
    version: Literal[1, 2] = 2
    org: Name = Field("airobe", description="Version 2 only.")
    token: Secret | None = Field(None, description="Version 2 only.")
    username: str | None = Field(None, description="Version 1 only.")
    password: Secret | None = Field(None, description="Version 1 only.")
    ca_file: LocalPath | None = Field(None, description="For https with a CA of your own.")
    outbox_mb: float = Field(500, gt=0, le=100_000, description="Beyond it the oldest points are dropped.")

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("write it as http://HOST:PORT, or https://HOST:PORT for TLS")
        if parts.username is not None or parts.query or parts.fragment:
            raise ValueError("keep logins and parameters out of the URL, which is logged")
        return url

    @model_validator(mode="after")
    def _login_fits_version(self) -> Self:
        if self.version == 1 and self.token:
            raise ValueError("version 1 takes username and password, not a token")
        if self.version == 2 and (self.username or self.password):
            raise ValueError("version 2 takes a token; for username and password set version = 1")
        if bool(self.username) != bool(self.password):
            raise ValueError("give both username and password")
        token = self.token.get_secret_value() if self.token else ""
        if not (token.isascii() and token.isprintable()):
            raise ValueError("the token holds a line break or an unusual character; copy it again")
        return self
