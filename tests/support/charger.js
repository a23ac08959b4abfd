// An OCPP 1.6J charger on npm's ocpp-rpc in strict mode, which checks every message against the schemas.
// Arguments: endpoint, identity, password, quirks. Each line on stdin is a command, answered by its state.
const { RPCClient } = require("ocpp-rpc");
const readline = require("readline");

const [endpoint, identity, password, ...quirks] = process.argv.slice(2);
const has = (quirk) => quirks.includes(quirk);
const RATED_A = 20;
const client = new RPCClient({
  endpoint,
  identity,
  password: has("binary-key") ? Buffer.from(password, "hex") : password,
  protocols: ["ocpp1.6"],
  strictMode: true,
  backoff: { initialDelay: 100, maxDelay: 300 },
});
const nowS = () => Date.now() / 1000;
const stamp = () => new Date().toISOString();
const faults = [];
let profiles = [], session = null, plugged = false, asleep = false, booted = false;
let lastStatus = null, ignoreNext = false, refusals = 0, writes = 0;

function limitAt(timeS, startedS = session ? session.startedS : timeS) {
  const applying = profiles.filter((each) => each.chargingProfilePurpose === "TxProfile");
  const [profile] = applying.length ? applying : profiles;
  if (!profile) return RATED_A;
  const schedule = profile.chargingSchedule;
  const fromS = profile.chargingProfileKind === "Relative" ? startedS : Date.parse(schedule.startSchedule) / 1000;
  const begun = schedule.chargingSchedulePeriod.filter((period) => period.startPeriod <= timeS - fromS);
  return begun.length ? begun.at(-1).limit : RATED_A;
}

const drawnA = () => (session && !asleep && limitAt(nowS()) >= 6 ? limitAt(nowS()) : 0);

function status() {
  if (!session) return plugged ? "Preparing" : "Available";
  return drawnA() ? "Charging" : limitAt(nowS()) < 6 ? "SuspendedEVSE" : "SuspendedEV";
}

const call = (action, content) => client.call(action, content, { callTimeoutMs: 5000 }).catch(() => null);

async function tellStatus(anyway) {
  if (!anyway && status() === lastStatus) return;
  lastStatus = status();
  await call("StatusNotification", { connectorId: 1, errorCode: "NoError", status: lastStatus });
}

async function tellMeter(amperes = drawnA()) {
  if (!session || has("no-meter") || (has("quiet-at-rest") && !amperes)) return;
  const sampledValue = has("currents-only")
    ? ["L1", "L2", "L3"].map((phase) => ({ measurand: "Current.Import", phase, unit: "A", value: `${amperes}` }))
    : [{ measurand: "Power.Active.Import", unit: "W", value: `${amperes * 690}` }];
  const energy = [{ measurand: "Energy.Active.Import.Register", unit: "Wh", value: "1000" }];
  const meterValue = [sampledValue, energy].map((values) => ({ timestamp: stamp(), sampledValue: values }));
  await call("MeterValues", { connectorId: 1, transactionId: session.id, meterValue });
}

async function start(idTag, agoS = 0) {
  const startedS = nowS() - agoS, timestamp = new Date(1000 * startedS).toISOString();
  const tell = () => call("StartTransaction", { connectorId: 1, idTag, meterStart: 0, timestamp });
  const answer = await tell();
  if (has("resends-start")) await tell();
  session = { id: answer.transactionId, startedS };
}

function takes(profile) {
  const { chargingProfilePurpose: purpose, chargingSchedule: schedule } = profile;
  if (has("no-smart-charging") || profile.stackLevel !== 0 || schedule.chargingRateUnit !== "A") return false;
  if (has("needs-id") && purpose === "TxProfile" && !profile.transactionId) return false;
  if (has("relative-only") && profile.chargingProfileKind !== "Relative") return false;
  if (has("one-period") && schedule.chargingSchedulePeriod.length > 1) return false;
  if (purpose !== "TxProfile") return !has("tx-only");
  return !has("default-only") && !!session && (profile.transactionId ?? session.id) === session.id;
}

client.handle("SetChargingProfile", ({ params: { csChargingProfiles: profile } }) => {
  if (!takes(profile)) return { status: "Rejected" };
  const pauses = profile.chargingSchedule.chargingSchedulePeriod[0].limit === 0;
  const ignored = ignoreNext && !pauses;
  writes += 1;
  ignoreNext = pauses && has("deaf-after-pause");
  if (pauses && has("sleepy-car")) asleep = !asleep; // the first pause puts it to sleep, and the next wakes it
  if (!ignored) {
    profiles = profiles.filter((each) => each.chargingProfilePurpose !== profile.chargingProfilePurpose);
    profiles.push(profile);
  }
  return { status: "Accepted" };
});
client.handle("ClearChargingProfile", ({ params: { id } }) => {
  const count = profiles.length;
  profiles = profiles.filter((each) => each.chargingProfileId !== id);
  return { status: profiles.length < count ? "Accepted" : "Unknown" };
});
client.handle("ChangeConfiguration", ({ params: { value } }) => ({
  status: has("currents-only") && value.includes("Power") ? "Rejected" : "Accepted",
}));
client.handle("TriggerMessage", ({ params: { requestedMessage } }) => {
  if (has("no-trigger")) return { status: "NotImplemented" };
  setTimeout(() => (requestedMessage === "MeterValues" ? tellMeter() : tellStatus(true)));
  return { status: "Accepted" };
});
client.handle("RemoteStartTransaction", ({ params: { idTag } }) => {
  setTimeout(() => start(idTag));
  return { status: "Accepted" };
});
client.on("strictValidationFailure", ({ method, error }) => faults.push(`${method}: ${error.message}`));
client.on("callError", ({ method, error, outbound }) => outbound || faults.push(`${method}: ${error.message}`));
client.on("open", async () => {
  if (booted) return; // a charger that only reconnects says nothing
  booted = !!(await call("BootNotification", { chargePointVendor: "Synthetic", chargePointModel: "Box" }));
  await tellStatus(true);
  if (has("began-offline")) {
    plugged = true;
    await start("free", 3600);
  }
});

const commands = {
  async plug() {
    plugged = true;
    if (!has("waits-for-tag")) await start("free");
  },
  async unplug() {
    const ended = session;
    [plugged, session] = [false, null];
    profiles = profiles.filter((each) => each.chargingProfilePurpose !== "TxProfile");
    await call("StopTransaction", { transactionId: ended.id, meterStop: 1000, timestamp: stamp() });
  },
  async reboot() {
    [profiles, session] = [[], null];
    await call("BootNotification", { chargePointVendor: "Synthetic", chargePointModel: "Box" });
    await tellStatus(true);
    if (plugged) await start("free");
  },
  async late() {
    await tellStatus();
    await tellMeter(16);
  },
  async look() {},
};

readline
  .createInterface({ input: process.stdin })
  .on("line", async (line) => {
    await commands[line]();
    const state = { drawn_a: drawnA(), limit_a: limitAt(nowS()), later_a: limitAt(nowS() + 310) };
    const next = { next_car_a: session ? null : limitAt(nowS() + 3600, nowS()) };
    console.log(JSON.stringify({ ...state, ...next, faults, refusals, writes, booted }));
  })
  .on("close", () => process.exit());

(async () => {
  for (;;) {
    if (client.state === RPCClient.CLOSED) {
      await client.connect().catch((error) => (refusals += error.code === 401));
    } else if (client.state === RPCClient.OPEN && booted) {
      await tellStatus();
      await tellMeter();
    }
    await new Promise((resolve) => setTimeout(resolve, 100));
  }
})();
