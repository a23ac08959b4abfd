"""A SunSpec inverter, storage or meter."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from airobe_agent.devices.driver import Control, DeviceError, NoValue, Signal, Value
from airobe_agent.devices.modbus.link import ModbusLink, Refused, try_twice
from airobe_agent.devices.modbus.unit import ModbusUnit
from airobe_agent.devices.owner_settings import OwnerSettings
from airobe_agent.devices.revert import no_timer
from airobe_agent.devices.settings.modbus import ModbusSettings, SunSpecSettings
from airobe_agent.devices.sunspec import models
from airobe_agent.devices.sunspec.controls import ModelControl, SetpointControl, StorageControl
from airobe_agent.devices.sunspec.discovery import SunSpecDevice
from airobe_agent.devices.sunspec.limit import LimitControl
from airobe_agent.devices.sunspec.models import Point

Values = dict[Signal, Value | DeviceError]


def _attempt(number: Callable[[], float]) -> Value | DeviceError:
    try:
        return Value(number())
    except (Refused, NoValue) as error:
        return error


class SunSpecDriver:
    """Reads and steers whichever of the known models a device shows."""

    def __init__(
        self, settings: SunSpecSettings, link: ModbusLink, owner: OwnerSettings, beside: ModbusSettings | None
    ) -> None:
        """`beside` is a register map for the same unit that gives the power of a hybrid's battery."""
        self.description = "SunSpec"
        self.without_timer: set[Control] = set()
        self._settings, self._link, self._owner, self._beside = settings, link, owner, beside
        self._device = device = SunSpecDevice(link, settings)
        self._storage, self._setpoint = StorageControl(device, owner), SetpointControl(device, owner)
        self._limits = {model: LimitControl(device, owner, model) for model in models.LIMITS}
        self._controls: dict[Control, ModelControl] = {}
        self._described = self._battery_seen = self._battery_awake = False
        self._battery_only = settings.battery_only
        self._battery_kw = 0.0
        self._limit: tuple[float, float] | None = None

    def read(self) -> Values:
        """Every signal that the models give. Changes in the list of models are followed."""
        try:
            if self._device.refresh():
                self._described = False
            if not self._device.first([*models.INVERTER_W, *models.METER_W, *models.SOC_PCT]):
                found = ", ".join(map(str, self._device.places)) or "none"
                raise DeviceError(
                    f"no known inverter or meter among its SunSpec models ({found}); use a register map"
                )
            values = self._read()
            self._find_controls()
            if not self._described:
                with suppress(Refused):
                    self._describe()
            return values
        except DeviceError:
            self._device.forget()
            raise

    def controls(self) -> frozenset[Control]:
        """What can be steered. A control that was found stays, so that it can always be released."""
        return frozenset(self._controls)

    def write(self, control: Control, power_kw: float, valid_s: float) -> float | None:
        """Set the power, and return the seconds until it must be repeated."""
        if control == "pv_limit_kw":
            self._limit = (power_kw, valid_s)
            # The limit is on AC output, which on a hybrid is the PV less what goes into the battery.
            return self._controls[control].write(power_kw - self._battery_kw, valid_s)
        repeat_after_s = self._controls[control].write(power_kw, valid_s)
        self._battery_moved(power_kw)
        return repeat_after_s

    def holds(self, control: Control) -> bool:
        """Whether the device still has what was written."""
        return self._controls[control].holds()

    def release(self, control: Control) -> None:
        """Hand back, and restore the owner's settings."""
        if control == "pv_limit_kw":
            self._limit = None
        try_twice(partial(self._release, control))
        if control == "battery_kw":
            self._battery_moved(0.0)

    def allow_grid_charging(self, allowed: bool) -> None:
        """Switch `ChaGriSet` on, or back to what the owner had."""
        if self._controls.get("battery_kw") is self._storage:
            self._storage.allow_grid_charging(allowed)

    def warnings(self) -> list[str]:
        """Trouble with revert timers, grid charging and the saved settings."""
        timers = [no_timer(name, c.timer_problem) for name, c in self._controls.items() if c.timer_problem]
        return [*self._owner.warnings(), *timers, *filter(None, [self._storage.switch_problem])]

    def close(self) -> None:
        """Close the connection."""
        self._link.close()

    def _release(self, control: Control) -> None:
        if self._controls[control].model not in self._device.places:
            self._device.forget()
        with suppress(DeviceError):  # the models may well be where they were
            self._device.refresh()
        self._controls[control].release()

    def _battery_moved(self, power_kw: float) -> None:
        moved, self._battery_kw = power_kw != self._battery_kw, power_kw
        if moved and self._limit:
            with suppress(Refused):  # it shows when the limit is read back
                self.write("pv_limit_kw", *self._limit)

    def _find_controls(self) -> None:
        device, mapped = self._device, self._beside.commands if self._beside else {}
        found: dict[Control, ModelControl] = {}
        taken = any(self._owner.saved(what) is not None for what in ("battery_kw", "grid_charging"))
        if models.STORAGE in device.places and (self._battery_seen or taken):
            found["battery_kw"] = self._storage
        elif models.DER_CONTROLS in device.places and self._battery_only:
            found["battery_kw"] = self._setpoint
        model = device.first(models.LIMITS)
        if model and device.first(rated for rated, _ in models.RATED_W) and not self._battery_only:
            found["pv_limit_kw"] = self._limits[model]
        self._controls |= {name: control for name, control in found.items() if name not in mapped}

    def _describe(self) -> None:
        device = self._device
        common = device.fetch(models.COMMON) if models.COMMON in device.places else None
        maker = f"{common.text(0, 16)} {common.text(16, 16)}, " if common else ""
        self.description = f"{maker}SunSpec models {', '.join(map(str, device.places))}"
        self.without_timer = {
            name
            for name, control in self._controls.items()
            if control.model in device.places and device.fetch(control.model).get(control.timer) is None
        }
        self._described = True

    def _number(self, points: dict[int, Point]) -> float:
        model = self._device.first(points) or 0
        return self._device.fetch(model).need(points[model])

    def _read(self) -> Values:
        device, values = self._device, Values()
        if device.first(models.METER_W):
            values["grid_kw"] = _attempt(
                lambda: self._settings.meter_sign * self._number(models.METER_W) / 1000
            )
        elif device.meter_problem:
            values["grid_kw"] = device.meter_problem
        try:
            self._look_for_battery()
        except Refused as refusal:
            if not self._battery_seen:  # its power might pass for PV
                return values | {"battery_kw" if self._battery_only else "pv_kw": refusal}
        if device.first(models.INVERTER_W):
            values |= self._split(_attempt(lambda: self._number(models.INVERTER_W) / 1000))
        elif self._battery_seen:
            values["battery_kw"] = _attempt(self._charging_kw)
        if self._battery_seen and device.first(models.SOC_PCT):
            values["soc_pct"] = _attempt(self._soc_pct)
        mapped = self._beside.signals if self._beside else {}
        return {s: value for s, value in values.items() if s not in mapped or s in ("grid_kw", "pv_kw")}

    def _look_for_battery(self) -> None:
        """At every reading, as a battery may wake long after its inverter."""
        device = self._device
        if models.STORAGE in device.places:
            # A hybrid inverter without a battery still shows the storage model, rated at 0 W.
            self._battery_awake = bool(device.fetch(models.STORAGE).get(models.STORAGE_W))
        elif model := device.first(models.SOC_PCT):
            self._battery_awake = device.fetch(model).get(models.SOC_PCT[model]) is not None
        self._battery_seen |= self._battery_awake
        if not self._described and models.DER_DC in device.places:
            ports = device.fetch(models.DER_DC).ports
            self._battery_only |= bool(ports(models.STORAGE_PORT)) and not ports(models.PV_PORT)

    def _soc_pct(self) -> float:
        if not self._battery_awake:
            raise NoValue("its battery is asleep or not connected")
        return self._number(models.SOC_PCT)

    def _split(self, output: Value | DeviceError) -> Values:
        """The inverter's AC output as PV and battery power, which then add up to it despite its losses."""
        if self._battery_only:
            return {"battery_kw": Value(-output.number) if isinstance(output, Value) else output}
        if not (self._battery_seen or self._beside):
            return {"pv_kw": output}
        charging = _attempt(self._charging_kw)
        if isinstance(charging, DeviceError):
            return {"pv_kw": Refused(str(charging)), "battery_kw": charging}  # the PV is not asleep
        if isinstance(output, DeviceError):
            return {"pv_kw": output, "battery_kw": output}
        pv_kw = max(output.number + charging.number, 0.0)
        return {"pv_kw": Value(pv_kw), "battery_kw": Value(pv_kw - output.number)}

    def _charging_kw(self) -> float:
        """The battery's DC power. Model 124 has none, so it is looked for elsewhere."""
        device, sign = self._device, self._settings.battery_sign
        if self._beside:
            return ModbusUnit(self._link, self._beside).total(self._beside.signals["battery_kw"])
        modules = device.fetch(models.MPPT).modules_w() if models.MPPT in device.places else {}
        charging_w, discharging_w = modules.get("stcha"), modules.get("stdischa")
        if charging_w is not None and discharging_w is not None:
            return (charging_w - discharging_w) / 1000
        if models.DER_DC in device.places:
            block = device.fetch(models.DER_DC)
            if ports := block.ports(models.STORAGE_PORT):
                return -sign * sum(map(block.need, ports)) / 1000
        if not self._battery_awake:
            return 0.0
        if models.BATTERY in device.places:
            return -sign * device.fetch(models.BATTERY).need(models.BATTERY_W) / 1000
        raise Refused("SunSpec gives no battery power here; set battery_only, or use a register map")
