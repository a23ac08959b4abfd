"""An OCPP 1.6J charger as a device.

OCPP has no pause but a limit of 0 A, and no revert timer. So each limit is a schedule of two periods: the
current that is wanted, and then the safe one, which takes over if the agent does not renew it.
"""

import math
import time
from typing import Any

from ocpp.v16 import call

from airobe_agent.devices.driver import Control, DeviceError, Signal, Value
from airobe_agent.devices.interface import Charger
from airobe_agent.devices.ocpp.server import CentralSystem
from airobe_agent.devices.ocpp.station import PHASE_VOLTS, Connector, Station, now_text
from airobe_agent.devices.settings.services import OcppSettings

REVERT_S = 300  # long enough that renewing it wears no charger that keeps profiles in flash
CLOCK_SLACK_S = 60  # a schedule that starts now by our clock may lie ahead by the charger's
REPEAT_AFTER_PAUSE_S = 10.0  # some chargers ignore the first limit after a pause
WAKE_AFTER_S = 90.0
PLUGGED = ("Preparing", "Charging", "SuspendedEV", "SuspendedEVSE", "Finishing")
# Chargers differ in what they take. All take amperes at stack level 0.
FORMS = (
    ("TxProfile", "Absolute"),
    ("TxProfile", "Relative"),
    ("TxDefaultProfile", "Absolute"),
    ("TxDefaultProfile", "Relative"),
)


class OcppDriver:
    """One connector of one charger."""

    def __init__(self, settings: OcppSettings, charger: Charger, system: CentralSystem) -> None:
        scheme = "wss" if settings.cert_file else "ws"
        self._address = f"{scheme}://{settings.host}:{settings.port}/{settings.charger_id}"
        self.description = f"OCPP 1.6J at {self._address}"
        self._settings, self._charger, self._system = settings, charger, system
        system.register(settings)
        self._forms = list(FORMS)  # the one that worked last comes first
        self._epoch: object = None
        self._amperes: float | None = None
        self._offered_s: float | None = None  # since when a paused car has been offered a current
        self._start_asked_s = -math.inf
        self._timerless = False

    def read(self) -> dict[Signal, Value | DeviceError]:
        """Its power and whether a car is there, as old as its last message."""
        station, connector = self._found()
        if connector.status is None:
            raise DeviceError("it is connected, but has not given its status yet")
        if connector.status in ("Faulted", "Unavailable"):
            raise DeviceError(f"it reports {connector.status}; see its display")
        age_s = time.monotonic() - station.heard_s
        self._tend(station, connector)
        metered_s = time.monotonic() - connector.metered_s if connector.status == "Charging" else age_s
        power: Value | DeviceError = Value(connector.power_kw, metered_s)
        if math.isinf(metered_s):
            power = DeviceError("it sends no power or current; let it send MeterValues")
        return {"plugged": Value(float(connector.status in PLUGGED), age_s), "load_kw": power}

    def controls(self) -> frozenset[Control]:
        """The power that it offers."""
        return frozenset({"power_kw"})

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        """Offer so much, rounded down to a tenth of an ampere."""
        amperes = math.floor(power_kw * 10_000 / (PHASE_VOLTS * self._charger.phases) + 1e-6) / 10
        resumed = bool(amperes) and not self._amperes
        self._limit(amperes)
        self._offered_s = time.monotonic() if resumed else self._offered_s if amperes else None
        return REPEAT_AFTER_PAUSE_S if resumed else REVERT_S / 2

    def holds(self, control: Control) -> bool:
        """False after it has restarted, reconnected or begun a transaction."""
        station = self._system.stations.get(self._settings.charger_id)
        return station is not None and station.epoch is self._epoch

    def release(self, control: Control) -> None:
        """Leave it at the safe current."""
        if self._amperes is not None:
            self._limit(self._charger.safe_a)
            self._amperes = None

    def warnings(self) -> list[str]:
        """If it takes no schedule of two periods."""
        return [
            "no revert timer: it takes only a constant limit, which stays if the agent dies"
        ] * self._timerless

    def close(self) -> None:
        """Stop serving this charger."""
        self._system.unregister(self._settings)

    def _found(self) -> tuple[Station, Connector]:
        self._system.listen()
        station = self._system.stations.get(self._settings.charger_id)
        if station is None or not station.connected:
            raise DeviceError(f"it is not connected; give it the address {self._address} and its password")
        return station, station.connectors[self._settings.connector]

    def _tend(self, station: Station, connector: Connector) -> None:
        """Only while we steer it: start a session that waits for a tag, and wake a car that sleeps."""
        now_s = time.monotonic()
        if self._amperes is None:
            return
        if (
            connector.status == "Preparing"
            and connector.transaction is None
            and now_s - self._start_asked_s > 60
        ):
            self._start_asked_s = now_s
            self._system.run(station.ask(call.RemoteStartTransaction("airobe", self._settings.connector)))
        if connector.status == "Charging":
            self._offered_s = None
        elif self._offered_s and now_s - self._offered_s > WAKE_AFTER_S and connector.status == "SuspendedEV":
            # Once: the pilot signal stops and starts again, which a sleeping car notices.
            self._offered_s, amperes = None, self._amperes
            self._limit(0.0)
            time.sleep(5)
            self._limit(amperes)

    def _limit(self, amperes: float) -> None:
        (station, connector), safe_a, answer = self._found(), self._charger.safe_a, ""
        if station.epoch is not self._epoch:  # for the next car, should we be gone by then
            self._send(station, connector, ("TxDefaultProfile", "Relative"), safe_a, False)
        epoch = station.epoch
        for reverting in (True, False):
            for form in [form for form in self._forms if connector.transaction or form[0] != "TxProfile"]:
                timed = reverting and (form[1] == "Absolute" or connector.started_s is not None)
                if reverting and not timed and connector.transaction:
                    continue
                if (answer := self._send(station, connector, form, amperes, timed)) == "Accepted":
                    if connector.transaction:
                        self._forms.sort(key=lambda each: each != form)
                    self._epoch, self._amperes = epoch, amperes
                    self._timerless = not timed and connector.transaction is not None
                    return
                if answer == "no answer":
                    raise DeviceError("it does not answer")
        if connector.transaction is None:  # it takes limits only during a transaction, which will renew this
            self._epoch, self._amperes = epoch, amperes
            return
        raise DeviceError(f"it takes no charging profile ({answer}); switch its smart charging on")

    def _send(
        self, station: Station, connector: Connector, form: tuple[str, str], amperes: float, timed: bool
    ) -> str:
        purpose, kind = form
        elapsed_s = CLOCK_SLACK_S if kind == "Absolute" else int(time.time() - (connector.started_s or 0))
        periods = [{"start_period": 0, "limit": amperes}]
        periods += [{"start_period": elapsed_s + REVERT_S, "limit": self._charger.safe_a}] * timed
        schedule: dict[str, Any] = {"charging_rate_unit": "A", "charging_schedule_period": periods}
        if kind == "Absolute":
            schedule["start_schedule"] = now_text(-CLOCK_SLACK_S)
        profile: dict[str, Any] = {
            "charging_profile_id": 1 + (purpose == "TxProfile"),
            "stack_level": 0,
            "charging_profile_purpose": purpose,
            "charging_profile_kind": kind,
            "charging_schedule": schedule,
            "transaction_id": connector.transaction if purpose == "TxProfile" else None,
        }
        return self._system.run(station.ask(call.SetChargingProfile(self._settings.connector, profile)))
