"""A SunSpec inverter, storage or meter on Modbus TCP."""

from collections.abc import Callable, Iterable
from functools import partial

from airobe_agent.devices import sunspec_models as models
from airobe_agent.devices.driver import Control, DeviceError, NoValue, Signal, Value
from airobe_agent.devices.modbus_link import ModbusLink, Refused, timer_s
from airobe_agent.devices.settings import SunSpecSettings
from airobe_agent.devices.sunspec_models import Block, Place, Point

BOTH_LIMITS = 0b11
TIMERS: dict[Control, tuple[int, Point]] = {
    "battery_kw": (models.STORAGE, models.STORAGE_TIMER),
    "pv_limit_kw": (models.CONTROLS, models.LIMIT_TIMER),
}


def _attempt(number: Callable[[], float]) -> Value | DeviceError:
    try:
        return Value(number())
    except (Refused, NoValue) as error:
        return error


class SunSpecDriver:
    def __init__(self, settings: SunSpecSettings) -> None:
        self.description = "SunSpec"
        self.without_timer: set[Control] = set()
        self._settings = settings
        self._link = ModbusLink(settings)
        self._places: dict[int, Place] = {}
        self._has_storage = False
        self._written: dict[int, dict[int, list[int]]] = {}  # by model and offset
        self._battery_kw = 0.0
        self._limit: tuple[float, float] | None = None
        self._grid_charging_was_off = False

    def read(self) -> dict[Signal, Value | DeviceError]:
        try:
            if not self._places:
                self._discover()
            return self._read()
        except DeviceError:
            self._places = {}  # a restart can bring other firmware, and other addresses
            raise

    def controls(self) -> frozenset[Control]:
        can_limit = models.CONTROLS in self._places and self._first(models.RATED_W)
        offered: dict[Control, object] = {
            "battery_kw": self._has_storage,
            "pv_limit_kw": can_limit and not self._settings.battery_only,
        }
        return frozenset(control for control, can in offered.items() if can)

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        if control == "pv_limit_kw":
            self._limit = (power_kw, valid_s)
            return self._write_limit(power_kw, valid_s)
        repeat_after_s = self._write_storage(power_kw, valid_s)
        self._battery_moved(power_kw)
        return repeat_after_s

    def holds(self, control: Control) -> bool:
        model = models.CONTROLS if control == "pv_limit_kw" else models.STORAGE
        words = self._fetch(model).words
        return all(words[at : at + len(mine)] == mine for at, mine in self._written.get(model, {}).items())

    def release(self, control: Control) -> None:
        if control == "pv_limit_kw":
            self._limit = None
            self._ensure(self._fetch(models.CONTROLS), models.LIMIT_ON, 0)
            return
        block = self._fetch(models.STORAGE)
        if block.get(models.STORAGE_MODE):
            self._write(block, models.STORAGE_MODE, 0)
            self._write(block, models.OUT_PCT, 100, 100)
        if self._grid_charging_was_off:
            self._ensure(block, models.GRID_CHARGING, 0)
            self._grid_charging_was_off = False
        self._battery_moved(0.0)

    def close(self) -> None:
        self._link.close()

    def _discover(self) -> None:
        settings = self._settings
        places = models.discover(self._link, settings.unit_id)
        if settings.meter_unit_id is not None:
            beside = models.discover(self._link, settings.meter_unit_id)
            meters = {model: place for model, place in beside.items() if model in models.METER_W}
            if not meters:
                raise DeviceError(f"unit {settings.meter_unit_id} is no SunSpec meter; check meter_unit_id")
            places = {model: place for model, place in places.items() if model not in models.METER_W}
            places.update(meters)
        self._places = places
        found = ", ".join(map(str, places)) or "none"
        if not self._first([*models.INVERTER_W, *models.METER_W]):
            raise DeviceError(
                f"no known inverter or meter among its SunSpec models ({found}); use a register map"
            )
        # A hybrid inverter without a battery still shows the storage model, rated at 0 W.
        self._has_storage = models.STORAGE in places and bool(
            self._fetch(models.STORAGE).get(models.STORAGE_W)
        )
        common = self._fetch(models.COMMON) if models.COMMON in places else None
        maker = f"{common.text(0, 16)} {common.text(16, 16)}, " if common else ""
        self.description = f"{maker}SunSpec models {found}"
        self.without_timer = {
            control
            for control, (model, timer) in TIMERS.items()
            if model in places and self._fetch(model).get(timer) is None
        }

    def _first(self, candidates: Iterable[int]) -> int | None:
        return next((model for model in candidates if model in self._places), None)

    def _fetch(self, model: int) -> Block:
        if model not in self._places:
            raise DeviceError("it has not answered since it was last lost")
        return models.fetch(self._link, self._places[model])

    def _kw(self, points: dict[int, Point]) -> float:
        model = self._first(points) or 0
        return self._fetch(model).need(points[model]) / 1000

    def _read(self) -> dict[Signal, Value | DeviceError]:
        values: dict[Signal, Value | DeviceError] = {}
        if self._first(models.METER_W):
            values["grid_kw"] = _attempt(lambda: self._settings.meter_sign * self._kw(models.METER_W))
        if self._first(models.INVERTER_W):
            values |= self._split(_attempt(partial(self._kw, models.INVERTER_W)))
        if self._has_storage:
            values["soc_pct"] = _attempt(lambda: self._fetch(models.STORAGE).need(models.CHARGE_PCT))
        return values

    def _split(self, output: Value | DeviceError) -> dict[Signal, Value | DeviceError]:
        """The inverter's AC output as PV and battery power, which then add up to it despite its losses."""
        if self._settings.battery_only:
            return {"battery_kw": Value(-output.number) if isinstance(output, Value) else output}
        if not self._has_storage:
            return {"pv_kw": output}
        charging = _attempt(self._charging_kw)
        if isinstance(output, DeviceError) or isinstance(charging, DeviceError):
            return dict.fromkeys(
                ("pv_kw", "battery_kw"), output if isinstance(output, DeviceError) else charging
            )
        pv_kw = max(output.number + charging.number, 0.0)
        return {"pv_kw": Value(pv_kw), "battery_kw": Value(pv_kw - output.number)}

    def _charging_kw(self) -> float:
        """Model 124 has no measured power. Hybrids show the battery as two inputs of model 160."""
        modules = self._fetch(models.MPPT).modules_w() if models.MPPT in self._places else {}
        charging_w, discharging_w = modules.get("stcha"), modules.get("stdischa")
        if charging_w is None or discharging_w is None:
            raise Refused("SunSpec gives no battery power here; set battery_only, or use a register map")
        return (charging_w - discharging_w) / 1000

    def _write_storage(self, power_kw: float, valid_s: float) -> float | None:
        """Limits on charging and on discharging that leave a single power between them."""
        block = self._fetch(models.STORAGE)
        percent = min(max(100_000 * power_kw / block.need(models.STORAGE_W), -100), 100)
        self._written[models.STORAGE] = {}
        repeat_after_s = self._set_timer(block, models.STORAGE_TIMER, valid_s)
        if power_kw > 0 and block.get(models.GRID_CHARGING) == 0:
            self._grid_charging_was_off = True
            self._write(block, models.GRID_CHARGING, 1)
        self._write(block, models.OUT_PCT, -percent, percent)  # InWRte is the next register
        # Devices differ in which write restarts their timer, so with one the mode is always written.
        (self._write if repeat_after_s else self._ensure)(block, models.STORAGE_MODE, BOTH_LIMITS)
        return repeat_after_s

    def _battery_moved(self, power_kw: float) -> None:
        moved, self._battery_kw = power_kw != self._battery_kw, power_kw
        if moved and self._limit:
            self._write_limit(*self._limit)

    def _write_limit(self, limit_kw: float, valid_s: float) -> float | None:
        """The limit is on AC output, which on a hybrid is the PV less what goes into the battery."""
        percent = min(max(100 * (limit_kw - self._battery_kw) / max(self._kw(models.RATED_W), 1e-3), 0), 100)
        block = self._fetch(models.CONTROLS)
        self._written[models.CONTROLS] = {}
        repeat_after_s = self._set_timer(block, models.LIMIT_TIMER, valid_s)
        self._write(block, models.LIMIT_PCT, percent)
        self._write(block, models.LIMIT_ON, 1)  # a new limit takes effect when this is written
        return repeat_after_s

    def _set_timer(self, block: Block, timer: Point, valid_s: float) -> float | None:
        if block.get(timer) is None:
            return None
        try:
            self._ensure(block, timer, timer_s(valid_s))
        except Refused:  # some firmware shows the register but has no timer behind it
            return None
        self._written[block.place.model].pop(timer.offset, None)
        return timer_s(valid_s) / 2

    def _ensure(self, block: Block, point: Point, number: float) -> None:
        if block.get(point) == number:
            self._written.setdefault(block.place.model, {})[point.offset] = block.encode(point, number)
        else:
            self._write(block, point, number)

    def _write(self, block: Block, point: Point, *numbers: float) -> None:
        words = [word for number in numbers for word in block.encode(point, number)]
        self._link.write(block.place.unit_id, block.place.address + point.offset, words)
        self._written.setdefault(block.place.model, {})[point.offset] = words
