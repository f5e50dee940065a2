"""Makes the speech that the calls carry, and scores what arrives."""

import json
import statistics
import subprocess
from pathlib import Path

import numpy
from pesq import pesq

RATE = 8000
SECONDS = 12
WORDS = (
    "Good morning, this is the front desk. Your parcel came at half past nine, and we have kept it behind the counter. "
    "Please bring a card with your photograph when you fetch it. We close at six, but the porter stays until midnight."
)


def make_speech(scratch: Path) -> None:
    subprocess.run(["espeak-ng", "-w", scratch / "speech.wav", WORDS], check=True)
    for rate in (RATE, 48000):
        effects = f"gain -6 rate {rate} pad 0.3 {SECONDS} trim 0 {SECONDS}"
        subprocess.run(["sox", "-V1", "-R", scratch / "speech.wav", "-t", "s16", scratch / f"{rate}.raw", *effects.split()], check=True)


def score(scratch: Path, calls: int, listener: str) -> dict[str, float]:
    """The mean PESQ at `listener` over the recorded calls, and the median delay that the gateway added."""
    reference = numpy.fromfile(scratch / f"{RATE}.raw", dtype="<i2").astype(float)
    speaker = "trunk" if listener == "browser" else "browser"
    scores, delays = [], []
    for call in range(calls):
        heard, spoken = (json.loads((scratch / f"{end}-{call}.json").read_text()) for end in (listener, speaker))
        samples = numpy.array(heard["samples"], dtype=float)
        scores.append(pesq(RATE, reference, samples, "nb"))
        size = 1 << 18
        correlation = numpy.fft.irfft(numpy.fft.rfft(samples, size) * numpy.fft.rfft(reference, size).conj())
        lag = (int(numpy.argmax(numpy.abs(correlation))) + size // 2) % size - size // 2
        delays += [at - spoken["began"] - (position - lag) / RATE for position, at in heard["arrivals"]]
    return {"pesq": statistics.mean(scores), "delay_ms": 1000 * statistics.median(delays)}
