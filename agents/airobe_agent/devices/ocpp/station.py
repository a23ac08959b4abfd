"""One charger's connection: what it has said, and the answers that keep it charging."""

import asyncio
import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ocpp.exceptions import OCPPError
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from airobe_core.slots import from_iso

RESPONSE_S = 10
HEARTBEAT_S = 30
SAMPLE_S = 10
BOOT_WAIT_S = 1.0  # a charger that has restarted says so first, and takes no call before our answer
PHASE_VOLTS = 230.0
IN_SESSION = ("Charging", "SuspendedEV", "SuspendedEVSE")
LONGEST_SESSION_S = 30 * 86_400
ACCEPTED: Any = {"status": "Accepted"}


@dataclass
class Connector:
    """The last that is known of one socket."""

    status: str | None = None
    power_kw: float = 0.0
    metered_s: float = -math.inf  # monotonic
    transaction: int | None = None
    started_s: float | None = None  # of the transaction, since the epoch
    start_text: str = ""  # as the charger gave it

    @property
    def in_session(self) -> bool:
        """Whether a transaction runs. Its number is not known if it began before the agent did."""
        return self.transaction is not None or self.status in IN_SESSION


class Station(ChargePoint):  # type: ignore[misc]
    """Every tag is accepted, since a home charger's access is not ours to decide."""

    def __init__(self, charger_id: str, connection: ServerConnection, before: "Station | None") -> None:
        super().__init__(charger_id, connection, response_timeout=RESPONSE_S)
        self._socket, self.connected, self.heard_s = connection, True, time.monotonic()
        self.connectors: defaultdict[int, Connector] = before.connectors if before else defaultdict(Connector)
        self.epoch = object()  # changes whenever it may have lost its profiles

    async def route_message(self, raw_msg: str) -> None:
        """Any message shows that it lives."""
        self.heard_s = time.monotonic()
        with suppress(TypeError, ValueError, RecursionError):  # one malformed message must not end the talk
            await super().route_message(raw_msg)

    async def ask(self, payload: Any) -> str:
        """The status of its answer, or what went wrong."""
        try:
            return str((await self.call(payload, suppress=False)).status)
        except OCPPError as error:
            return type(error).__name__
        except (TimeoutError, ConnectionClosed):
            return "no answer"

    async def set_up(self) -> None:
        """Ask for readings. A refusal is no fault: many chargers send what they have anyway."""
        await asyncio.sleep(BOOT_WAIT_S)
        wanted: Any
        for wanted in ("StatusNotification", "MeterValues"):
            await self.ask(call.TriggerMessage(wanted))
        for measurands in ("Power.Active.Import,Current.Import", "Power.Active.Import", "Current.Import"):
            if await self.ask(call.ChangeConfiguration("MeterValuesSampledData", measurands)) == "Accepted":
                break
        await self.ask(call.ChangeConfiguration("MeterValueSampleInterval", str(SAMPLE_S)))
        await self.ask(call.ChangeConfiguration("HeartbeatInterval", str(HEARTBEAT_S)))

    async def disconnect(self) -> None:
        """End a connection that a newer one has replaced."""
        await self._socket.close()

    @on("BootNotification", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _boot(self, **_: Any) -> Any:
        self.epoch = object()
        self.connectors.clear()
        return call_result.BootNotification(current_time=now_text(), interval=HEARTBEAT_S, **ACCEPTED)

    @on("Heartbeat", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _heartbeat(self, **_: Any) -> Any:
        return call_result.Heartbeat(current_time=now_text())

    @on("Authorize", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _authorize(self, **_: Any) -> Any:
        return call_result.Authorize(id_tag_info=ACCEPTED)

    @on("StatusNotification", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _status(self, connector_id: int, status: str, **_: Any) -> Any:
        connector = self._connector(connector_id)
        if status == "Charging" and connector.status != status and math.isfinite(connector.metered_s):
            connector.metered_s = time.monotonic()  # it may have sent no readings while it rested
        connector.status = str(status)[:20]
        if status == "Available":
            connector.transaction = connector.started_s = None
        if status != "Charging":
            connector.power_kw = 0.0
        return call_result.StatusNotification()

    @on("StartTransaction", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _start(self, connector_id: int, timestamp: str = "", **_: Any) -> Any:
        connector, self.epoch = self._connector(connector_id), object()
        if connector.transaction and timestamp and timestamp == connector.start_text:  # it is sent again
            return call_result.StartTransaction(transaction_id=connector.transaction, id_tag_info=ACCEPTED)
        connector.start_text = timestamp
        # Its number is its start, which a restarted agent needs for a relative schedule.
        others = (
            each.transaction + 1 for each in self.connectors.values() if each.transaction and each.started_s
        )
        started_s = _start_s(timestamp)
        connector.transaction, connector.started_s = max([int(started_s) % 2**31, *others]), started_s
        return call_result.StartTransaction(transaction_id=connector.transaction, id_tag_info=ACCEPTED)

    @on("StopTransaction", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _stop(self, transaction_id: int, **_: Any) -> Any:
        for connector in self.connectors.values():
            if connector.transaction == transaction_id:
                connector.transaction, connector.started_s, connector.power_kw = None, None, 0.0
        return call_result.StopTransaction()

    @on("MeterValues", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _meter(self, connector_id: int, meter_value: Any, transaction_id: int | None = None, **_: Any) -> Any:
        connector = self._connector(connector_id)
        if transaction_id and connector.transaction is None:  # it began before we did
            connector.transaction, self.epoch = int(transaction_id), object()
            age_s = (time.time() - connector.transaction) % 2**31
            connector.started_s = time.time() - age_s if age_s < LONGEST_SESSION_S else None
        for reading in meter_value or ():
            if (power_kw := _power_kw(reading.get("sampled_value", ()))) is not None:
                connector.power_kw, connector.metered_s = power_kw, time.monotonic()
        if transaction_id and connector.status is None:  # some give their status only when it changes
            connector.status = "Charging"
        return call_result.MeterValues()

    @on("FirmwareStatusNotification", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _firmware(self, **_: Any) -> Any:
        return call_result.FirmwareStatusNotification()

    @on("DataTransfer", skip_schema_validation=True)  # type: ignore[untyped-decorator]
    def _data(self, **_: Any) -> Any:
        unknown: Any = "UnknownVendorId"
        return call_result.DataTransfer(status=unknown)

    def _connector(self, number: int) -> Connector:
        return self.connectors[min(max(int(number), 0), 17)]


def now_text(shift_s: float = 0.0) -> str:
    """The time as OCPP writes it."""
    return f"{datetime.fromtimestamp(time.time() + shift_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _start_s(timestamp: str) -> float:
    """A charger that was offline tells of a start late. A time that cannot be right is taken as now."""
    with suppress(TypeError, ValueError):
        if 0 <= time.time() - (started_s := from_iso(timestamp)) < LONGEST_SESSION_S:
            return started_s
    return time.time()


def _power_kw(samples: Any) -> float | None:
    """The total if it is given, else the sum of the phases, else from the currents."""
    for measurand, per_unit in (("Power.Active.Import", 0.001), ("Current.Import", PHASE_VOLTS / 1000)):
        found = {
            each.get("phase"): float(each["value"]) * (1.0 if each.get("unit") == "kW" else per_unit)
            for each in samples
            if each.get("measurand") == measurand and each.get("phase") != "N"
        }
        if found:
            return found.get(None, sum(found.values()))
    return None
