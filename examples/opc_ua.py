"""Run a controller against an OPC UA server. It needs `pip install asyncua`, and `nmpc-mads` on the path.

    python opc_ua.py opc.tcp://localhost:4840 --period 10 --read "probe=ns=2;s=probe" --write "power=ns=2;s=power" \\
        -- heater.toml --state heater.state --set time.origin=2026-01-01T00:00:00Z

What follows `--` goes to `nmpc-mads control`. The problem needs [measurements], and a `time.origin` for the timestamps.
"""

import argparse
import asyncio
import json
import logging
import subprocess
from datetime import datetime, timedelta
from typing import Any

from asyncua import Client, ua

log = logging.getLogger("controller")


class Link:
    def __init__(self, options: argparse.Namespace, control: "subprocess.Popen[str]") -> None:
        self.options, self.control = options, control
        self.sensors: dict[str, str] = dict(pair.split("=", 1) for pair in options.read)
        self.inputs: dict[str, str] = dict(pair.split("=", 1) for pair in options.write)
        self.period = timedelta(seconds=options.period)
        self.due: datetime | None = None
        self.qualities: dict[str, str] = {}

    def ask(self, line: dict[str, Any]) -> dict[str, Any]:
        assert self.control.stdin and self.control.stdout
        if self.control.poll() is None:
            print(json.dumps(line), file=self.control.stdin, flush=True)
        if not (answer := self.control.stdout.readline()):
            raise SystemExit("the controller has ended")
        return json.loads(answer)

    async def sample(self, client: Client) -> None:
        """Take one step, if one is due by the server's clock."""
        nodes = [*self.sensors.values(), *self.inputs.values()]
        wanted = [ua.ReadValueId(ua.NodeId.from_string(node), ua.AttributeIds.Value) for node in nodes]
        values = await client.uaclient.read(ua.ReadParameters(0, ua.TimestampsToReturn.Both, wanted))
        readings, applied = dict(zip(self.sensors, values)), dict(zip(self.inputs, values[len(self.sensors) :]))
        for node, value in zip(nodes, values):
            if self.qualities.get(node, "Good") != quality(value).name:
                self.qualities[node] = quality(value).name
                log.warning("%s is %s", node, self.qualities[node])
        # A source's timestamp stands still while its value does, and each source has a clock of its own.
        stamps: list[datetime] = [own.ServerTimestamp for own in readings.values() if own.ServerTimestamp]
        now = max(stamps or [own.SourceTimestamp for own in readings.values() if own.SourceTimestamp], default=None)
        if now is None or (self.due and self.due - self.period <= now < self.due):
            return
        # Steps keep to whole periods. A clock that has gone back is passed on, and the controller's refusal is logged.
        self.due = now + self.period - (now - (self.due or now)) % self.period
        line = {"t": now.isoformat(), "measured": good(readings), "applied": good(applied)}
        answer = await asyncio.to_thread(self.ask, line)
        if trouble := answer.get("error") or answer.get("message"):
            log.warning("%s: %s", line["t"], trouble)
        for name, node in self.inputs.items() if "inputs" in answer else ():
            kind = await client.get_node(node).read_data_type_as_variant_type()
            value = answer["inputs"][name]
            value = value if kind in (ua.VariantType.Double, ua.VariantType.Float) else round(value)
            await client.get_node(node).write_value(ua.DataValue(ua.Variant(value, kind)))

    async def run(self) -> None:
        while self.control.poll() is None:
            try:
                async with Client(self.options.url) as client:
                    log.info("connected")
                    while self.control.poll() is None:
                        await self.sample(client)
                        await asyncio.sleep(self.options.poll)
            except (OSError, ua.UaError) as error:
                # The plant keeps its last input. The estimator bridges the gap, and reads back what that input was.
                log.warning("no link, trying again: %r", error)
                await asyncio.sleep(1)


def quality(value: ua.DataValue) -> ua.StatusCode:
    """A server may leave out a status that is good."""
    return value.StatusCode or ua.StatusCode()


def good(values: dict[str, ua.DataValue]) -> dict[str, float]:
    """A value of bad or uncertain quality is left out, and so counts as missing."""
    usable = {name: own.Value.Value for name, own in values.items() if quality(own).is_good() and own.Value}
    return {name: float(value) for name, value in usable.items() if value is not None}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("url")
    parser.add_argument("--read", action="append", required=True, metavar="SENSOR=NODE")
    parser.add_argument("--write", action="append", required=True, metavar="INPUT=NODE")
    parser.add_argument("--period", type=float, required=True, help="seconds between two steps")
    parser.add_argument("--poll", type=float, default=0.1, help="seconds between two looks at the server")
    parser.add_argument("control", nargs="+", help="the problem file, and flags for `nmpc-mads control`")
    options = parser.parse_intermixed_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)
    command = ["nmpc-mads", "control", *options.control]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8") as control:
        asyncio.run(Link(options, control).run())
    return control.returncode


if __name__ == "__main__":
    raise SystemExit(main())
