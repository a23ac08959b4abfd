"""A SunSpec hybrid inverter with a meter, behind a real Modbus TCP server on loopback.

    with Inverter() as inverter:        # or the `inverter` fixture
        inverter.toml                   # its [devices.inverter] table
        inverter.load_kw = 2.0          # also sun_kw, soc_pct
        inverter.setpoint_kw            # what the storage registers ask for; None when released

The registers are laid out from the points' order in the SunSpec models, apart from the driver's offsets.
"""

import asyncio
import struct
import threading
import time

import pytest
from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from airobe_testbed.processes import LOOPBACK, free_port

# NAME*N takes N registers.
INVERTER = "A AphA AphB AphC A_SF PPV*3 PhV*3 V_SF W W_SF Hz Hz_SF rest*34"
INVERTER_FLOAT = "A*2 Aph*6 PPV*6 PhV*6 W*2 rest*38"
METER = "A Aph*3 A_SF PhV PhVph*3 PPV PPVph*3 V_SF Hz Hz_SF W Wph*3 W_SF rest*84"
METER_FLOAT = "A*2 Aph*6 PhV*2 PhVph*6 PPV*2 PPVph*6 Hz*2 W*2 rest*96"
MODULE = "ID{0} IDStr{0}*8 DCA{0} DCV{0} DCW{0} rest{0}*8"
MODELS = {
    1: "Mn*16 Md*16 Opt*8 Vr*8 SN*16 DA Pad",
    103: INVERTER,
    113: INVERTER_FLOAT,
    120: "DERTyp WRtg WRtg_SF rest*23",
    121: "WMax VRef VRefOfs VMax VMin VAMax VArMax*4 WGra PFMin*4 VArAct ClcTotVA MaxRmpRte ECPNomHz ConnPh "
    "WMax_SF rest*9",
    123: "Conn_WinTms Conn_RvrtTms Conn WMaxLimPct WMaxLimPct_WinTms WMaxLimPct_RvrtTms WMaxLimPct_RmpTms "
    "WMaxLim_Ena OutPFSet*5 VAr*8 WMaxLimPct_SF OutPFSet_SF VArPct_SF",
    160: "DCA_SF DCV_SF DCW_SF DCWH_SF Evt*2 N TmsPer " + " ".join(map(MODULE.format, range(1, 5))),
    124: "WChaMax WChaGra WDisChaGra StorCtl_Mod VAChaMax MinRsvPct ChaState StorAval InBatV ChaSt OutWRte "
    "InWRte InOutWRte_WinTms InOutWRte_RvrtTms InOutWRte_RmpTms ChaGriSet WChaMax_SF WChaDisChaGra_SF "
    "VAChaMax_SF MinRsvPct_SF ChaState_SF StorAval_SF InBatV_SF InOutWRte_SF",
    701: "state*8 W rest*105 W_SF more*38",
    702: "WMaxRtg ratings*23 WMax settings*18 W_SF rest*6",
    704: "PF*12 WMaxLimPctEna WMaxLimPct WMaxLimPctRvrt WMaxLimPctEnaRvrt LimTms_high WMaxLimPctRvrtTms "
    "Rem*2 WSetEna WSetMod WSet_high WSet WSetRvrt*2 WSetPct WSetPctRvrt WSetEnaRvrt SetTms_high "
    "WSetRvrtTms rest*21 WMaxLimPct_SF WSet_SF WSetPct_SF more*10",
    713: "WHRtg WHAvail SoC SoH Sta WH_SF Pct_SF",
    714: "PrtAlrms*2 NPrt DCA totals*10 DCA_SF DCW_SF sf*2 "
    "PrtTyp1 id1*11 DCW1 rest1*12 PrtTyp2 id2*11 DCW2 rest2*12",
    802: "ratings*9 SoC state*35 W requests*8 SoC_SF sf*6 W_SF",
    203: METER,
    213: METER_FLOAT,
}
METER_UNIT_ID = 200


class ModbusServer:
    """Serves `registers[unit id][address]`; anything else is an illegal address."""

    framer = FramerType.SOCKET

    def __init__(self, registers, bits=None):
        self.bits = bits  # coils and discrete inputs, likewise
        self.port = free_port()
        self.registers = registers
        self.writes = []  # (address, values)
        self.read_only = set()
        self.lock = threading.RLock()
        self._loop = None

    def before_read(self):
        pass

    def after_write(self, address, values):
        pass

    def start(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._server = asyncio.run_coroutine_threadsafe(self._serve(), self._loop).result(30)

    def stop(self):
        if self._loop:
            asyncio.run_coroutine_threadsafe(self._shut_down(), self._loop).result(30)
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            self._loop = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    async def _serve(self):
        devices = [self._device(unit) for unit in self.registers]
        server = ModbusTcpServer(devices, address=(LOOPBACK, self.port), framer=self.framer)
        await server.serve_forever(background=True)
        return server

    async def _shut_down(self):
        await self._server.shutdown()
        await asyncio.sleep(0.01)  # sockets close on the loop's next turns

    def _device(self, unit_id):
        async def action(function, start, address, count, served, values):
            if function in (1, 2, 5):
                if values:
                    self.bits[unit_id][address] = bool(values[0])
                served[0] = sum(on << bit for bit, on in self.bits[unit_id].items())
                return None
            with self.lock:
                registers, addresses = self.registers[unit_id], range(address, address + count)
                self.before_read()
                if any(a not in registers or (values and a in self.read_only) for a in addresses):
                    return ExcCodes.ILLEGAL_ADDRESS
                if values:
                    registers.update(zip(addresses, values, strict=True))
                    self.writes.append((address, list(values)))
                    self.after_write(address, values)
                served[address - start : address - start + count] = [registers[a] for a in addresses]
                return None

        first, last = min(self.registers[unit_id]), max(self.registers[unit_id])
        block = SimData(first, count=last - first + 100, datatype=DataType.REGISTERS)
        return SimDevice(unit_id, simdata=[block], action=action, use_bit_addressing=True)


class Inverter(ModbusServer):
    def __init__(self, models=(1, 103, 120, 121, 123, 160, 124), meter=203, base=40_000, battery_max_kw=5.0):
        self.load_kw, self.sun_kw, self.soc_pct = 1.0, 0.0, 50.0
        self.rated_kw, self.battery_max_kw, self.capacity_kwh = 8.0, battery_max_kw, 10.0
        self.clock = time.monotonic
        self._chains = {1: models, METER_UNIT_ID: (1, meter)}
        self._base = base
        self._ticked_s = None
        super().__init__({})
        self.reset()

    @property
    def toml(self):
        return (
            f'[devices.inverter]\ndriver = "sunspec"\nhost = "{LOOPBACK}"\nport = {self.port}\n'
            f"meter_unit_id = {METER_UNIT_ID}\n"
        )

    def reset(self, models=None):
        """What a restart does: every register is back at its default."""
        with self.lock:
            self._chains[1] = models or self._chains[1]
            self.points, self._commanded_s = {}, {}
            self.registers.update({unit: self._lay_out(unit, chain) for unit, chain in self._chains.items()})
            self.set(1, Mn="Synthetic", Md="Hybrid 8")
            self.set(120, WRtg=self.rated_kw * 100, WRtg_SF=1)
            self.set(121, WMax=self.rated_kw * 100, WMax_SF=1)
            self.set(123, WMaxLimPct=10_000, WMaxLimPct_SF=-2)
            self.set(160, N=4, IDStr1="MPPT 1", IDStr2="MPPT 2", IDStr3="StCha 3", IDStr4="StDisCha 4")
            self.set(124, WChaMax=self.battery_max_kw * 1000, ChaState_SF=-2)
            self.set(124, OutWRte=10_000, InWRte=10_000, InOutWRte_SF=-2)

    def restart(self):
        self.stop()
        self.reset()
        self.start()

    def get(self, model, name):
        unit, address = self.points[model, name]
        return struct.unpack(">h", struct.pack(">H", self.registers[unit][address]))[0]

    def set(self, model, **values):
        for name, value in values.items():
            if (model, name) in self.points:
                unit, address = self.points[model, name]
                if isinstance(value, str):
                    packed = value.encode() + b"\0" * (len(value) % 2)
                else:
                    packed = (
                        struct.pack(">f", value)
                        if model in (113, 213)
                        else struct.pack(">H", round(value) & 0xFFFF)
                    )
                self.registers[unit].update(
                    enumerate(struct.unpack(f">{len(packed) // 2}H", packed), address)
                )

    @property
    def setpoint_kw(self):
        lowest_kw, highest_kw = self._window_kw()
        return (
            highest_kw
            if lowest_kw == highest_kw and self.battery_max_kw and (124, "WChaMax") in self.points
            else None
        )

    @property
    def output_limit_kw(self):
        with self.lock:
            self._revert(123, "WMaxLimPct_RvrtTms", "WMaxLim_Ena")
            limited = (123, "WMaxLim_Ena") in self.points and self.get(123, "WMaxLim_Ena")
            return self.get(123, "WMaxLimPct") / 10_000 * self.rated_kw if limited else None

    @property
    def battery_kw(self):
        lowest_kw, highest_kw = self._window_kw()
        power_kw = min(max(self.sun_kw - self.load_kw, lowest_kw), highest_kw)
        if power_kw > 0 and not self.get(124, "ChaGriSet"):
            power_kw = min(power_kw, self.sun_kw)
        return 0.0 if (self.soc_pct >= 100 if power_kw > 0 else self.soc_pct <= 0) else power_kw

    def before_read(self):
        battery_kw, limit_kw, now_s = self.battery_kw, self.output_limit_kw, self.clock()
        hours, self._ticked_s = max(now_s - (self._ticked_s or now_s), 0) / 3600, now_s
        self.soc_pct = min(max(self.soc_pct + 100 * battery_kw * hours / self.capacity_kwh, 0), 100)
        output_w = 1000 * min(self.sun_kw - battery_kw, self.rated_kw if limit_kw is None else limit_kw)
        for model, power_w in ((103, output_w), (203, 1000 * self.load_kw - output_w)):
            exponent = -1 if abs(power_w) < 3000 else 0  # scale factors may change with the value
            self.set(model, W=power_w / 10**exponent, W_SF=exponent)
            self.set(model + 10, W=power_w)
        self.set(160, DCW1=max(output_w + 1000 * battery_kw, 0))
        self.set(160, DCW3=max(1000 * battery_kw, 0), DCW4=max(-1000 * battery_kw, 0))
        self.set(124, ChaState=self.soc_pct * 100)

    def after_write(self, address, values):
        for (model, name), place in self.points.items():
            if place == (1, address) and name in ("StorCtl_Mod", "WMaxLim_Ena"):
                self._commanded_s[model] = self.clock()

    def _window_kw(self):
        with self.lock:
            if (124, "WChaMax") not in self.points:
                return 0.0, 0.0
            self._revert(124, "InOutWRte_RvrtTms", "StorCtl_Mod")
            mode = self.get(124, "StorCtl_Mod")
            highest = self.get(124, "InWRte") / 10_000 if mode & 1 else 1
            lowest = -self.get(124, "OutWRte") / 10_000 if mode & 2 else -1
            return lowest * self.battery_max_kw, highest * self.battery_max_kw

    def _revert(self, model, timer, switch):
        if (
            model in self._commanded_s
            and 0 < self.get(model, timer) < self.clock() - self._commanded_s[model]
        ):
            self.set(model, **{switch: 0})

    def _lay_out(self, unit, chain):
        words = [0x5375, 0x6E53]
        for model in chain:
            words += [model, 0]
            start = len(words)
            for point in MODELS[model].split():
                name, _, count = point.partition("*")
                self.points.setdefault((model, name), (unit, self._base + len(words)))
                words += [0] * int(count or 1)
            words[start - 1] = len(words) - start
        return dict(enumerate([*words, 0xFFFF, 0], self._base))


@pytest.fixture
def inverter():
    with Inverter() as running:
        yield running
