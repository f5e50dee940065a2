// The load under which a cluster's failures are tested: lines that call a phone over and over, and must hear its echo.

import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';

import { G711, tone } from './audio.js';
import { PASSWORD } from './gateway.js';
import { cleanUp } from './programs.js';
import { Rtp } from './rtp.js';
import { SipPeer, parse } from './sip.js';
import { until } from './wait.js';

const IP = '10.80.1.1';
const PORTS = Array.from({ length: 30 }, (_, line) => 6000 + line);
const PACKETS_PER_CALL = 50;
const VOICE = Buffer.from(G711[0].encode(tone(450, 160)));

export const CROWD_USER = { name: 'mirror', password: PASSWORD };
export const CROWD_TRUNK = { name: 'crowd', address: `udp://${IP}:${PORTS[0]}`, accept_from: PORTS.map((port) => `${IP}:${port}`) };

const openAt = async (t, port, address) => Object.assign(await SipPeer.open(t, port, IP), { gateway: { address, port: 5060 } });

async function openMirror(t, registrar) {
  const [phone, media] = [await openAt(t, 5999, registrar), createSocket({ type: 'udp4', recvBufferSize: 4 << 20 })];
  media.on('message', (packet, { port, address }) => media.send(packet, port, address));
  await once(media.bind(5996, IP), 'listening');
  cleanUp(t, () => media.close());
  assert.equal((await phone.register(CROWD_USER.name)).status, 200);
  const sdp = `v=0\r\no=- 1 1 IN IP4 ${IP}\r\ns=-\r\nc=IN IP4 ${IP}\r\nt=0 0\r\nm=audio 5996 RTP/AVP 0\r\n`;
  phone.socket.removeAllListeners('message').on('message', (bytes, from) => {
    const request = { ...parse(bytes.toString()), from };
    if (request.uri && request.method && request.method !== 'ACK') phone.reply(request, 200, request.method === 'INVITE' ? { sdp } : {});
  });
}

/** Calls go to `entry`, and the phone registers at `registrar`. Returns a function that stops them, and fails if any call did. */
export async function startCrowd(t, entry, registrar) {
  await openMirror(t, registrar);
  let [isOn, calls] = [true, 0];
  const line = async (port) => {
    const [peer, rtp] = [await openAt(t, port, entry), await Rtp.open(t, { hertz: 450, ip: IP })];
    for (; isOn; calls++) {
      [peer.inbox.all, rtp.packets] = [[], []];
      const dialog = peer.dialog(CROWD_USER.name);
      const response = await dialog.request('INVITE', { sdp: rtp.sdp() }).final();
      assert.equal(response.start, 'SIP/2.0 200 OK');
      rtp.play(response.body);
      await until('the echo', () => rtp.packets.filter(({ payload }) => payload.equals(VOICE)).length >= PACKETS_PER_CALL);
      assert.equal((await dialog.bye()).status, 200);
      rtp.stop();
    }
  };
  const lines = Promise.allSettled(PORTS.map(line));
  cleanUp(t, () => (isOn = false));
  return async () => {
    isOn = false;
    assert.deepEqual((await lines).flatMap(({ reason }) => reason?.message ?? []), []);
    t.diagnostic(`${PORTS.length} lines made ${calls} calls meanwhile`);
  };
}
