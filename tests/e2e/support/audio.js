import assert from 'node:assert/strict';

import { until } from './wait.js';

/** Every test tone has this peak, as a share of full scale. */
export const AMPLITUDE = 0.25;

function expandMu(code) {
  const byte = ~code & 0xff;
  const magnitude = ((((byte & 15) << 3) + 132) << ((byte >> 4) & 7)) - 132;
  return (byte & 128 ? -magnitude : magnitude) / 32768;
}

function expandA(code) {
  const byte = code ^ 0x55;
  const exponent = (byte >> 4) & 7;
  const magnitude = exponent ? (((byte & 15) << 4) + 264) << (exponent - 1) : ((byte & 15) << 4) + 8;
  return (byte & 128 ? magnitude : -magnitude) / 32768;
}

function companding(expand) {
  const values = Array.from({ length: 256 }, (_, code) => expand(code));
  const closest = (sample) => values.reduce((best, value, code) => (Math.abs(value - sample) < Math.abs(values[best] - sample) ? code : best), 0);
  return { decode: (bytes) => Array.from(bytes, (code) => values[code]), encode: (samples) => Buffer.from(samples.map(closest)) };
}

export const G711 = { 0: companding(expandMu), 8: companding(expandA) };

export function tone(hertz, count, rate = 8000) {
  return Array.from({ length: count }, (_, index) => AMPLITUDE * Math.sin((2 * Math.PI * hertz * index) / rate));
}

/** The level of `samples` beside a test tone's, and the share of their power that is at `hertz`. */
export function analyse({ samples, rate }, hertz) {
  // Short blocks, so that the phase jumps of a jitter buffer do not count as impurity.
  const size = rate / 50;
  let [atTone, total, count] = [0, 0, 0];
  for (let start = 0; start + size <= samples.length; start += size, count += size) {
    let [real, imaginary] = [0, 0];
    for (let index = 0; index < size; index++) {
      const [sample, angle] = [samples[start + index], (2 * Math.PI * hertz * index) / rate];
      real += sample * Math.cos(angle);
      imaginary += sample * Math.sin(angle);
      total += sample * sample;
    }
    atTone += (2 * (real * real + imaginary * imaginary)) / size;
  }
  return { level: Math.sqrt((2 * total) / Math.max(count, 1)) / AMPLITUDE, purity: atTone / (total || 1) };
}

/** A-law played as µ-law keeps its pitch, so purity and level are checked too. */
export function assertTone(sound, hertz, loudness = 1) {
  const { level, purity } = analyse(sound, hertz);
  assert.ok(purity > 0.97 && Math.abs(level / loudness - 1) < 0.3, `heard level ${level.toFixed(2)} and purity ${purity.toFixed(3)} at ${hertz} Hz`);
  return true;
}

/** `listener.sound()` gives what it heard in the last moment. */
export const hears = (listener, hertz, { loudness } = {}) => until(`a tone of ${hertz} Hz`, async () => assertTone(await listener.sound(), hertz, loudness));

export const hearsNothing = (listener) => until('silence', async () => analyse(await listener.sound(), 0).level < 0.02);

export async function hearEachOther(a, b) {
  await Promise.all([hears(a, b.hertz), hears(b, a.hertz)]);
}

export function wav(samples, rate) {
  const header = Buffer.alloc(44);
  header.write('RIFF....WAVEfmt ');
  [[4, 36 + 2 * samples.length], [16, 16], [20, 0x10001], [24, rate], [28, 2 * rate], [32, 0x100002], [40, 2 * samples.length]].forEach(([at, value]) => header.writeUInt32LE(value, at));
  header.write('data', 36);
  return Buffer.concat([header, Buffer.from(Int16Array.from(samples, (sample) => sample * 32767).buffer)]);
}

/** The first channel of the last `seconds` of a WAV file, which may still be being written. */
export function endOfWav(bytes, seconds) {
  const [channels, rate] = [bytes.readUInt16LE(22), bytes.readUInt32LE(24)];
  const frames = Math.floor((bytes.length - 44) / (2 * channels));
  const count = Math.min(frames, seconds * rate);
  return { rate, samples: Array.from({ length: count }, (_, index) => bytes.readInt16LE(44 + 2 * channels * (frames - count + index)) / 32768) };
}
