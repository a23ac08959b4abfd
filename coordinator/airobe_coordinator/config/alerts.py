"""The `[alerts]` table of the coordinator's configuration."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from airobe_coordinator.config.dashboard import is_loopback
from airobe_core.fields import LocalPath, Model, Secret

Address = Annotated[str, Field(max_length=254, pattern=r"^[A-Za-z0-9._%+'-]+@[A-Za-z0-9.-]+$")]


class WebhookSettings(Model):
    """`[alerts.webhook]`. The URL is a secret, as it is often all that guards the topic."""

    url: Secret
    format: Literal["text", "json"] = "text"
    token: Secret | None = None

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        texts = [secret.get_secret_value() for secret in (self.url, self.token) if secret]
        if not all(re.fullmatch(r"[!-~]{1,2000}", text) for text in texts):
            raise ValueError("write the url and the token in ASCII, with no spaces")
        parts = urlsplit(texts[0])
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.port == 0:
            raise ValueError("write the url as https://HOST/PATH, and give a login as `token`")
        return self


class EmailSettings(Model):
    """`[alerts.email]`."""

    host: str = Field(min_length=1, max_length=253)
    port: int = Field(587, ge=1, le=65_535)
    security: Literal["starttls", "tls", "none"] = "starttls"
    ca_file: LocalPath | None = None
    username: str | None = None
    password: Secret | None = None
    sender: Address
    to: list[Address] = Field(min_length=1, max_length=20)

    @model_validator(mode="after")
    def _password_is_safe(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("give both username and password, or neither")
        if self.password and self.security == "none" and not is_loopback(self.host):
            raise ValueError('the password would travel in the clear; set security to "starttls" or "tls"')
        return self


class AlertSettings(Model):
    """Where alerts go, and how long trouble must last before it is told."""

    webhook: WebhookSettings | None = None
    email: EmailSettings | None = None
    after_minutes: float = Field(5, ge=0, le=1440)

    @model_validator(mode="after")
    def _goes_somewhere(self) -> Self:
        if not (self.webhook or self.email):
            raise ValueError("add [alerts.webhook] or [alerts.email]")
        return self
