import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';

import { G711, tone } from './audio.js';
import { cleanUp } from './programs.js';
import { until } from './wait.js';

const EVENTS = 101;
const KEYS = '0123456789*#';

/** A phone's media: it sends a tone as G.711 and keeps what it gets. */
export class Rtp {
  packets = [];
  #sequence = randomInt(65_536);
  #timestamp = randomInt(2 ** 31);
  #ssrc = randomInt(2 ** 31);
  #version = 0;
  #timer;
  #target;

  static async open(t, { hertz, codec = 0, ip = '127.0.0.1' }) {
    const rtp = Object.assign(new Rtp(), { hertz, codec, ip, socket: createSocket(ip.includes(':') ? 'udp6' : 'udp4') });
    rtp.socket.on('message', (bytes, from) => {
      const [type, sequence, timestamp, ssrc] = [bytes[1] & 127, bytes.readUInt16BE(2), bytes.readUInt32BE(4), bytes.readUInt32BE(8)];
      // RTCP for a neighbouring port can land here.
      if (type < 64 || type > 95) rtp.packets.push({ type, sequence, timestamp, ssrc, payload: bytes.subarray(12), at: Date.now(), from });
    });
    await once(rtp.socket.bind(0, ip), 'listening');
    cleanUp(t, () => {
      rtp.stop();
      rtp.socket.close();
    });
    return rtp;
  }

  sdp({ direction = 'sendrecv', ip = this.ip, codecs = [this.codec] } = {}) {
    const address = `IN IP${ip.includes(':') ? 6 : 4} ${ip}`;
    const media = `m=audio ${this.socket.address().port} RTP/AVP ${codecs.join(' ')} ${EVENTS}`;
    return ['v=0', `o=- 1 ${++this.#version} ${address}`, 's=-', `c=${address}`, 't=0 0', media, `a=rtpmap:${EVENTS} telephone-event/8000`, `a=${direction}`, ''].join('\r\n');
  }

  #send(type, payload, timestamp) {
    const header = Buffer.from([0x80, type, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    header.writeUInt16BE(this.#sequence++ & 0xffff, 2);
    header.writeUInt32BE(timestamp >>> 0, 4);
    header.writeUInt32BE(this.#ssrc, 8);
    this.socket.send([header, payload], this.#target.port, this.#target.ip);
  }

  /** Sends the tone to the address in `sdp`, until stopped. */
  play(sdp) {
    this.stop();
    this.#target = { ip: sdp.match(/^c=IN IP. (\S+)/m)[1], port: Number(sdp.match(/^m=audio (\d+)/m)[1]) };
    // Tones are multiples of 50 Hz, so every packet is the same.
    const payload = G711[this.codec].encode(tone(this.hertz, 160));
    let due = performance.now();
    this.#timer = setInterval(() => {
      for (; due <= performance.now(); due += 20) this.#send(this.codec, payload, (this.#timestamp += 160));
    }, 4);
  }

  stop() {
    clearInterval(this.#timer);
  }

  press(key) {
    this.#timestamp += 160;
    for (const [flags, duration] of [[10, 160], [10, 480], [138, 800], [138, 800], [138, 800]]) {
      this.#send(EVENTS, Buffer.from([KEYS.indexOf(key), flags, duration >> 8, duration & 255]), this.#timestamp);
    }
  }

  get keys() {
    const ends = this.packets.filter(({ type, payload }) => type === EVENTS && payload[1] & 128);
    return [...new Map(ends.map(({ timestamp, payload }) => [timestamp, KEYS[payload[0]]])).values()].join('');
  }

  getsKeys(keys) {
    return until(`the keys ${keys}`, () => !assert.equal(this.keys, keys));
  }

  sound() {
    const recent = this.packets.filter(({ at, type }) => at > Date.now() - 400 && type !== EVENTS);
    recent.forEach(({ type }) => assert.equal(type, this.codec, 'audio came in a codec that was not agreed'));
    return { rate: 8000, samples: recent.length < 10 ? [] : recent.flatMap(({ payload }) => G711[this.codec].decode(payload)) };
  }

  assertOneStream() {
    assert.ok(this.packets.length > 0);
    this.packets.slice(1).forEach((packet, index) => {
      const previous = this.packets[index];
      assert.deepEqual([packet.ssrc, packet.from.port, packet.sequence], [previous.ssrc, previous.from.port, (previous.sequence + 1) & 0xffff]);
      const advanceMs = ((packet.timestamp - previous.timestamp) | 0) / 8;
      assert.ok(advanceMs >= 0 && advanceMs <= packet.at - previous.at + 600, `time stepped by ${advanceMs} ms`);
    });
  }
}
