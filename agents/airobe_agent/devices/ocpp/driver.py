"""An OCPP 1.6J charger as a device.

OCPP has no pause but a limit of 0 A, and no revert timer. So each limit is a schedule of two periods: the
current that is wanted, and then the safe one, which takes over if the agent does not renew it.
"""

import math
import time
from contextlib import suppress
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
AT_REST_AFTER_S = 30.0  # unless it is charging, an older reading only arrived after its status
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
        self._timerless = self._defaultless = False
        self._may_have_tx_profile = True  # from an earlier run too

    def read(self) -> dict[Signal, Value | DeviceError]:
        """Its power and whether a car is there, as old as its last message."""
        station, connector = self._found()
        if connector.status is None:  # it is steered all the same, so that the next car finds a safe limit
            return dict.fromkeys(("plugged", "load_kw"), DeviceError("it has not given its status yet"))
        if connector.status in ("Faulted", "Unavailable"):
            raise DeviceError(f"it reports {connector.status}; see its display")
        age_s = time.monotonic() - station.heard_s
        self._tend(station, connector)
        metered_s = time.monotonic() - connector.metered_s if connector.status == "Charging" else age_s
        rests = connector.status != "Charging" and time.monotonic() - connector.metered_s >= AT_REST_AFTER_S
        power = Value(0.0 if rests else connector.power_kw, metered_s)
        if math.isinf(metered_s):  # it has no meter
            amperes = self._charger.safe_a if self._amperes is None else self._amperes
            power = Value(amperes * PHASE_VOLTS * self._charger.phases / 1000, age_s)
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
        self._limit(self._charger.safe_a)
        self._amperes = self._offered_s = None
        self._timerless = False

    def warnings(self) -> list[str]:
        """What would be unsafe if the agent died."""
        constant = "no revert timer: it takes only a constant limit, which stays if the agent dies"
        unlimited = "it takes no default limit, so only its own guards the fuse if the agent dies; set that"
        return [constant] * self._timerless + [unlimited] * self._defaultless

    def close(self) -> None:
        """Stop serving this charger."""
        self._system.unregister()

    def _found(self) -> tuple[Station, Connector]:
        self._system.listen()
        station = self._system.stations.get(self._settings.charger_id)
        if station is None or not station.connected:
            raise DeviceError(f"it is not connected; give it the address {self._address} and its password")
        return station, station.connectors[self._settings.connector]

    def _tend(self, station: Station, connector: Connector) -> None:
        """While we steer it: renew a lost limit, start a session that waits for a tag, and wake a car."""
        now_s = time.monotonic()
        if self._amperes is None:
            return
        if station.epoch is not self._epoch:  # at once, as a new session may run without any limit
            with suppress(DeviceError):
                self._limit(self._amperes)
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
            answers = (self._send(station, connector, form, safe_a, False) for form in FORMS[:1:-1])
            self._defaultless = not any(each in ("Accepted", "no answer") for each in answers)
        epoch, in_session = station.epoch, connector.in_session
        for timed in (True, False):
            for form in [form for form in self._forms if in_session or form[0] != "TxProfile"]:
                if timed and form[1] == "Relative" and in_session and connector.started_s is None:
                    continue
                if (answer := self._send(station, connector, form, amperes, timed)) == "Accepted":
                    if connector.transaction is not None:  # without its number, the best may be refused
                        self._forms.sort(key=lambda each: each != form)
                    if form[0] == "TxProfile":
                        self._may_have_tx_profile = True
                    elif in_session and self._may_have_tx_profile:  # it would overrule the default
                        clear = call.ClearChargingProfile(id=self._profile_id("TxProfile"))
                        self._may_have_tx_profile = self._system.run(station.ask(clear)) == "no answer"
                    self._epoch, self._amperes, self._timerless = epoch, amperes, not timed and in_session
                    return
                if answer == "no answer":
                    raise DeviceError("it does not answer")
        if not in_session:  # it takes limits only during a transaction, which will renew this
            self._epoch, self._amperes = epoch, amperes
            return
        raise DeviceError(f"it takes no charging profile ({answer}); switch its smart charging on")

    def _profile_id(self, purpose: str) -> int:
        return 2 * self._settings.connector + (purpose == "TxProfile")

    def _send(
        self, station: Station, connector: Connector, form: tuple[str, str], amperes: float, timed: bool
    ) -> str:
        purpose, kind = form
        now_s = time.time()
        elapsed_s = CLOCK_SLACK_S if kind == "Absolute" else int(now_s - (connector.started_s or now_s))
        periods = [{"start_period": 0, "limit": amperes}]
        if timed and form == FORMS[-1] and elapsed_s > CLOCK_SLACK_S:  # the next car runs it from its start
            periods = [
                {"start_period": 0, "limit": self._charger.safe_a},
                {"start_period": elapsed_s - CLOCK_SLACK_S, "limit": amperes},
            ]
        periods += [{"start_period": elapsed_s + REVERT_S, "limit": self._charger.safe_a}] * timed
        schedule: dict[str, Any] = {"charging_rate_unit": "A", "charging_schedule_period": periods}
        if kind == "Absolute":
            schedule["start_schedule"] = now_text(-CLOCK_SLACK_S)
        profile: dict[str, Any] = {
            "charging_profile_id": self._profile_id(purpose),
            "stack_level": 0,
            "charging_profile_purpose": purpose,
            "charging_profile_kind": kind,
            "charging_schedule": schedule,
            "transaction_id": connector.transaction if purpose == "TxProfile" else None,
        }
        return self._system.run(station.ask(call.SetChargingProfile(self._settings.connector, profile)))
