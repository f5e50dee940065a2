"""Measures ringbridge beside Kamailio with rtpengine. Run it through scripts/bench."""

import argparse
import csv
import statistics
import subprocess
import tempfile
from pathlib import Path

import sound
from gateways import LOAD_CORE, NAMES, run_load, running

RECORDED = 8
MAX_LOSS = 0.001
NETWORKS = {"3% loss": {"loss": 0.03}, "10% loss": {"loss": 0.1}, "40 ms jitter": {"jitter": 40}}


def row(work: str, key: str, results: list[dict], digits: int = 2, has_ratio: bool = True) -> None:
    values = [result[key] for result in results]
    ratio = f"{values[0] / values[1]:.2f}×" if has_ratio and len(values) == 2 else ""
    print(f"| {work} | {' | '.join(f'{value:,.{digits}f}' for value in values)} | {ratio} |", flush=True)


class Bench:
    def __init__(self, scratch: Path, names: list[str], runs: int) -> None:
        self.scratch, self.names, self.runs = scratch, names, runs

    def once(self, name: str, **options: float) -> dict:
        result = run_load(name, self.scratch, **options)
        if result["failed"] or result["refused"]:
            raise SystemExit(f"{name} did not carry every call: {result}")
        for end in ("trunk", "browser") if options.get("record") else ():
            result |= {f"{key}_{end}": value for key, value in sound.score(self.scratch, RECORDED, end).items()}
        return result

    def compare(self, runs: int, **options: float) -> list[dict]:
        """Each gateway's medians. They take turns, so that a change in the machine's mood falls on both."""
        rounds = [[self.once(name, **options) for name in self.names] for _ in range(runs)]
        return [{key: statistics.median(run[key] for run in own) for key, value in own[0].items() if value is not None} for own in zip(*rounds)]

    def relay(self) -> None:
        results = self.compare(self.runs, calls=300)
        row("300 relayed: µs CPU per call-second", "cpu_us_per_call_second", results, 0)
        row("300 relayed: KiB per call", "memory_kib_per_call", results, 0)
        row("300 relayed: added delay p50, ms", "delay_p50_ms", results, has_ratio=False)
        row("300 relayed: added delay p99, ms", "delay_p99_ms", results, has_ratio=False)
        row("300 relayed: share of packets lost", "loss", results, 4, has_ratio=False)
        row("300 relayed: cores that the host withheld, which spoils p99", "stolen_cores", results, has_ratio=False)

    def setup(self) -> None:
        row("ms CPU per call set up", "cpu_ms_per_set_up", self.compare(self.runs, calls=300, seconds=0, linger=True))
        row("ms CPU per call set up and ended", "cpu_ms_per_set_up", self.compare(self.runs, calls=500, seconds=0))

    def transcode(self) -> None:
        results = self.compare(self.runs, calls=20, opus=True, record=RECORDED)
        row("20 transcoded: µs CPU per call-second", "cpu_us_per_call_second", results, 0)
        self.print_sound("clean", results)

    def networks(self) -> None:
        for network, impairment in NETWORKS.items():
            self.print_sound(network, self.compare(1, calls=RECORDED, opus=True, record=RECORDED, **impairment))

    @staticmethod
    def print_sound(network: str, results: list[dict]) -> None:
        for end in ("trunk", "browser"):
            row(f"transcoded, {network}: PESQ at the {end}", f"pesq_{end}", results, has_ratio=False)
            row(f"transcoded, {network}: added delay to the {end}, ms", f"delay_ms_{end}", results, 1, has_ratio=False)

    def capacity(self) -> None:
        """Raises the load until packets are lost, calls are refused, or the generator cannot keep up."""
        curves = {}
        for work, is_opus, steps in (("relayed", False, [100, 300, 600, 1000, 1300, 1600, 2000, 2500]), ("transcoded", True, [20, 40, 100, 150, 200, 300])):
            limits = []
            for name in self.names:
                held, why = [], "the largest load tried"
                for calls in steps:
                    result = run_load(name, self.scratch, calls=calls, opus=is_opus, seconds=4, rate=min(max(10, calls // 8), 50))
                    # A generator that falls behind sends less than it should, so nothing of that run counts.
                    is_generator_spent = result["generator_load"] > 0.95 and result["generator_lag_ms"] > 100
                    is_clean = not is_generator_spent and result["loss"] < MAX_LOSS and not result["failed"]
                    if is_clean:
                        held.append((result["calls"], result["cpu_us_per_call_second"]))
                    if not is_clean or result["refused"]:
                        event = "the generator gave out" if is_generator_spent else f"{result['loss']:.2%} lost, {result['refused']} refused, {result['failed']} failed"
                        why = f"at {calls:,}, {event}"
                        break
                curves[work, name] = held
                limits.append(f"{held[-1][0] if held else 0:,} ({why})")
            print(f"| most {work} calls on one core | {' | '.join(limits)} | |", flush=True)
        for calls in (100, 300, 600, 1000):
            costs = [dict(curves["relayed", name]).get(calls) for name in self.names]
            print(f"| {calls:,} relayed: µs CPU per call-second | {' | '.join(f'{cost:,.0f}' if cost else 'not held' for cost in costs)} | |")
        plot(curves)

    def thousand(self) -> None:
        """The default limits' promise, with the gateway on every core, which it shares with the generator."""
        result = run_load("ringbridge", self.scratch, is_pinned=False, calls=1000, rate=100, seconds=4)
        print(f"| 1,000 calls at 100 a second, on every core | {result['calls']:,} carried, {result['loss']:.2%} lost, {result['cpu_us_per_call_second']:,.0f} µs per call-second | not measured | |", flush=True)

    def sipp(self) -> None:
        """SIP to SIP with no audio. The two SIPp share the other core."""
        best, why = 0, "the largest rate tried"
        for rate in (500, 1000, 1500, 2000, 3000, 4000):
            common = [*LOAD_CORE, "sipp", "-i", "127.0.0.1", "-nostdin", "-buff_size", "4000000", "-timeout", "20", "-m", str(5 * rate)]
            with running("ringbridge", False, self.scratch, "limits.call_rate = 100000\n"):
                with subprocess.Popen([*common, "-sn", "uas", "-p", "5070", "-mp", "6000"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as callee:
                    caller = [*common, "-sn", "uac", "-p", "5072", "-mp", "6100", "-s", "9", "-r", str(rate), "-trace_stat", "-stf", "sipp.csv", "127.0.0.1:5060"]
                    subprocess.run(caller, cwd=self.scratch, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                    callee.kill()
            with open(self.scratch / "sipp.csv") as statistics_file:
                totals = list(csv.DictReader(statistics_file, delimiter=";"))[-1]
            if int(totals["SuccessfulCall(C)"]) < 5 * rate or float(totals["CallRate(C)"]) < 0.95 * rate:
                why = f"at {rate:,}, {totals['FailedCall(C)']} failed and {float(totals['CallRate(C)']):,.0f} a second were reached"
                break
            best = rate
        print(f"| SIPp calls a second | {best:,} ({why}) | not measured | |")


def plot(curves: dict) -> None:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for panel, work in zip(panels, ("relayed", "transcoded")):
        for (kind, name), points in curves.items():
            if kind == work:
                label = "Kamailio with rtpengine" if name == "peer" else name
                panel.plot([calls for calls, _ in points], [calls * cost / 1e4 for calls, cost in points], marker="o", label=label)
        panel.set(xlabel=f"{work} calls", ylabel="% of one core", xlim=(0, None), ylim=(0, 105))
        panel.grid(alpha=0.3)
    panels[0].legend()
    figure.savefig("target/bench.png", dpi=100)


def main() -> None:
    parts = ["relay", "setup", "transcode", "networks", "capacity", "thousand", "sipp"]
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--runs", type=int, default=3, help="how many runs each median is taken from")
    parser.add_argument("--only", choices=NAMES, help="measure one gateway alone")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    names = [options.only] if options.only else NAMES
    with tempfile.TemporaryDirectory() as scratch:
        sound.make_speech(Path(scratch))
        print(f"| work | {' | '.join(names)} | ratio |\n|{' --- |' * (len(names) + 2)}")
        for part in options.parts or parts:
            getattr(Bench(Path(scratch), names, options.runs), part)()


if __name__ == "__main__":
    main()
