"""Finding a device's SunSpec models, and noticing when they change."""

from collections.abc import Iterable

from airobe_agent.devices.driver import DeviceError
from airobe_agent.devices.modbus.link import MAX_READ, ModbusLink, Refused
from airobe_agent.devices.settings.modbus import SunSpecSettings
from airobe_agent.devices.sunspec import models
from airobe_agent.devices.sunspec.models import Block, Place, Point

BASES = (40_000, 0, 50_000)
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
MAX_MODELS = 100
REPEATING = (models.MPPT, models.DER_DC)  # of all other models, one request brings every point in use
MAX_REPEATING = 8 * MAX_READ


class Moved(DeviceError):
    """A model is not where it was."""


class _Chain:
    """The list of models on one unit."""

    def __init__(self, link: ModbusLink, unit_id: int) -> None:
        self.places: dict[int, Place] = {}
        self._link, self._unit_id = link, unit_id
        self._end: tuple[int, list[int] | None] | None = None  # where the list ended, and what stood there

    def forget(self) -> None:
        self._end = None

    def refresh(self) -> bool:
        """List the models again if the list may have changed, and say whether that was done.

        One look at its end finds both a list that was cut short and a model that has been added.
        """
        if self._end:
            address, mark = self._end
            try:
                if self._link.read(self._unit_id, address, 2) == mark:
                    return False
            except Refused:
                return False
        self._list()
        return True

    def _list(self) -> None:
        places: dict[int, Place] = {}
        address = self._find_marker() + 2
        for _ in range(MAX_MODELS):
            header = self._header(address)
            if header is None:
                # Models that were known further on still are. Each read checks that they have not moved.
                places |= {m: p for m, p in self.places.items() if p.address > address and m not in places}
                break
            model, length = header
            if model in (0, END) or address + length + 4 > END:
                break
            places.setdefault(model, Place(self._unit_id, model, address + 2, length))
            address += 2 + length
        self.places, self._end = places, (address, header)

    def _header(self, address: int) -> list[int] | None:
        """None if it is refused twice: some devices just stop, without the end mark."""
        for _ in range(2):
            try:
                return self._link.read(self._unit_id, address, 2)
            except Refused as refusal:
                if refusal.passing:
                    raise
        return None

    def _find_marker(self) -> int:
        for base in BASES:
            if self._header(base) == MARKER:
                return base
        raise DeviceError(
            f"unit {self._unit_id} has no SunSpec models; check the unit id and that SunSpec is on"
        )


class SunSpecDevice:
    """The models of an inverter's unit, and of a meter on a unit beside it."""

    def __init__(self, link: ModbusLink, settings: SunSpecSettings) -> None:
        self.places: dict[int, Place] = {}
        self.meter_problem: DeviceError | None = None
        self._link, self._settings = link, settings
        self._chain = _Chain(link, settings.unit_id)
        self._meter = None if settings.meter_unit_id is None else _Chain(link, settings.meter_unit_id)

    def refresh(self) -> bool:
        """Bring `places` up to date, and say whether the models were listed anew."""
        listed = self._chain.refresh()
        places = dict(self._chain.places)
        if self._meter:
            places = {model: place for model, place in places.items() if model not in models.METER_W}
            self.meter_problem = None
            try:
                listed |= self._meter.refresh()
            except DeviceError as error:  # the battery must stay within reach without its meter
                self.meter_problem = error
            meters = {model: place for model, place in self._meter.places.items() if model in models.METER_W}
            if not meters and not self.meter_problem:
                unit_id = self._settings.meter_unit_id
                self.meter_problem = DeviceError(f"unit {unit_id} is no SunSpec meter; check meter_unit_id")
            places |= meters
        self.places = places
        return listed

    def forget(self) -> None:
        """Have the models listed again: a restart can bring other firmware, and other addresses."""
        for chain in filter(None, (self._chain, self._meter)):
            chain.forget()

    def first(self, candidates: Iterable[int]) -> int | None:
        """The first of these models that the device has."""
        return next((model for model in candidates if model in self.places), None)

    def fetch(self, model: int) -> Block:
        """Read a model. Nothing is written without this first, so nothing is written to a wrong place."""
        if model not in self.places:
            raise Moved(f"it does not show SunSpec model {model} now")
        place = self.places[model]
        start, count = (
            place.address - 2,
            min(place.length + 2, MAX_REPEATING if model in REPEATING else MAX_READ),
        )
        words: list[int] = []
        while len(words) < count:
            words += self._link.read(place.unit_id, start + len(words), min(count - len(words), MAX_READ))
        if words[:2] != [place.model, place.length]:
            self.forget()
            raise Moved("its SunSpec models have moved; looking for them again")
        return Block(place, words[2:])

    def rated_kw(self) -> float:
        """The AC power that percentages refer to."""
        for model, point in models.RATED_W:
            if model in self.places and (rated_w := self.fetch(model).get(point)):
                return rated_w / 1000
        raise Refused("SunSpec gives no rated power here; use a register map")

    def write(self, block: Block, point: Point, number: float) -> None:
        """Write a point, and note it in the block."""
        words, place = block.encode(point, number), block.place
        self._link.write(place.unit_id, place.address + point.offset, words, self._settings.write_function)
        block.words[point.offset : point.offset + len(words)] = words

    def ensure(self, block: Block, point: Point, number: float) -> None:
        """Write a point only if it differs, as settings often live in flash."""
        if not block.has(point, number):
            self.write(block, point, number)

    def write_rates(self, block: Block, out_pct: float, in_pct: float) -> None:
        """Model 124's two limits: in one request, or else the one that widens the window first."""
        place = block.place
        if self._settings.write_function == 16:
            words = block.encode(models.OUT_PCT, out_pct) + block.encode(models.IN_PCT, in_pct)
            try:
                self._link.write_together(place.unit_id, place.address + models.OUT_PCT.offset, words)
                return
            except Refused as refusal:
                if refusal.passing:
                    raise
        rates = [(models.OUT_PCT, out_pct), (models.IN_PCT, in_pct)]
        for point, percent in sorted(rates, key=lambda rate: (block.get(rate[0]) or 0) - rate[1]):
            self.write(block, point, percent)
