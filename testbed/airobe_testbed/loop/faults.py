"""A schedule of faults, and what it means for each slot."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from airobe_core.documents import load_toml
from airobe_core.errors import InputError
from airobe_core.fields import Model, Name
from airobe_core.slots import HOUR_S
from airobe_testbed.imperfections import Imperfections
from airobe_testbed.scenario import Scenario, no_such_site

SiteKind = Literal["kill-agent", "cut-link", "freeze-meter", "delay", "loss", "skew", "devices"]
CommunityKind = Literal["kill-coordinator", "cut-influx", "kill-broker"]
_NEEDS_SITE = ("kill-agent", "cut-link", "freeze-meter", "skew")
_MAY_HAVE_SITE = (*_NEEDS_SITE, "delay", "loss", "devices")  # without one, these three strike every site


class Fault(Model):
    """One of `[[faults]]`."""

    kind: Literal[SiteKind, CommunityKind]
    site: Name | None = None
    at_hour: float = Field(ge=0, le=1e6)
    hours: float = Field(gt=0, le=1e6)
    seconds: float | None = Field(None, ge=-30 * 86_400, le=30 * 86_400)
    share: float | None = Field(None, gt=0, le=1)
    devices: Imperfections | None = None

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        needs = {
            "site": self.kind in _NEEDS_SITE or (self.kind in _MAY_HAVE_SITE and self.site is not None),
            "seconds": self.kind in ("delay", "skew"),
            "share": self.kind == "loss",
            "devices": self.kind == "devices",
        }
        for key, needed in needs.items():
            if needed != (getattr(self, key) is not None):
                raise ValueError(
                    f"{self.kind} needs {key}; add it" if needed else f"{self.kind} takes no {key}"
                )
        if self.kind == "delay" and (self.seconds or 0) <= 0:
            raise ValueError("a delay needs seconds above 0")
        return self

    def strikes(self, from_s: float, until_s: float) -> bool:
        """In any part of this span of the run: faults are rounded outward to whole steps."""
        return self.at_hour * HOUR_S < until_s and from_s < (self.at_hour + self.hours) * HOUR_S


class _FaultFile(Model):
    faults: list[Fault] = Field(max_length=1000)


class Conditions(Model):
    """The faults of one step."""

    faults: tuple[Fault, ...] = ()

    def on(self, kind: SiteKind | CommunityKind, site: str | None = None) -> Fault | None:
        return next((f for f in self.faults if f.kind == kind and f.site in (None, site)), None)

    def imperfections(self, site: str, usual: Imperfections) -> Imperfections:
        """A site's, with those that faults add."""
        for fault in self.faults:
            if fault.site in (None, site):
                usual = usual.with_changes(fault.devices)
        return usual

    def dead(self, site: str | None) -> bool:
        """None is the coordinator, here and below."""
        return bool(self.on("kill-agent", site) if site else self.on("kill-coordinator"))

    def linked(self, site: str | None) -> bool:
        return not self.faults or not (
            self.dead(site) or self.on("kill-broker") or (site and self.on("cut-link", site))
        )


def load_faults(path: Path, scenario: Scenario) -> list[Fault]:
    """A schedule that fits the scenario."""
    faults, sites = load_toml(path, _FaultFile).faults, scenario.site_ids
    for number, fault in enumerate(faults, 1):
        if fault.site is not None and fault.site not in sites:
            raise InputError(f"{path}: fault {number}: {no_such_site(fault.site, sites)}")
        if fault.devices and not scenario.in_steps:
            raise InputError(
                f"{path}: fault {number}: imperfect devices need a run in steps; add --step-seconds 10"
            )
    return faults
