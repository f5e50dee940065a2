// Run by scripts/conformance.

import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';

import { startGateway } from './e2e/support/gateway.js';
import { cleanUp } from './e2e/support/programs.js';
import { Rtp } from './e2e/support/rtp.js';
import { SipPeer } from './e2e/support/sip.js';
import { openSocket } from './e2e/support/socket.js';
import { sleep } from './e2e/support/wait.js';

const [messages, examples] = process.argv.slice(2);

/** Mends the slips of the RFCs' archives, as the folder's README says. */
function readMessage(name) {
  const isTorture = name.endsWith('.dat');
  const text = readFileSync(join(messages, isTorture ? 'rfc4475' : 'rfc5118', name), 'latin1');
  if (isTorture) return name === 'baddn.dat' ? `${text}\r\n` : text;
  const [head, ...rest] = text.replaceAll('\n', '\r\n').split('\r\n\r\n');
  const body = rest.join('\r\n\r\n');
  return `${head.trimEnd().replace(/Content-Length: *\d+/, `Content-Length: ${body.length}`)}\r\n\r\n${body}`;
}

function isAllowed(outcome, statuses) {
  const [status] = statuses;
  const main = outcome.replace(/\(.*\)/, '');
  if (statuses.length !== 1) return statuses.length === 0 && /drop/.test(main);
  return (/process/.test(main) && status !== 400) || (/any error/.test(main) && status >= 400) || main.includes(String(status));
}

async function overUdp(t, bytes, onData) {
  // Responses go to the port in the Via, which is 5060 but for one message.
  const sockets = [5060, 5050].map((port) => createSocket('udp4').on('message', onData).bind(port, '127.0.0.2'));
  await Promise.all(sockets.map((socket) => once(socket, 'listening')));
  cleanUp(t, () => sockets.forEach((socket) => socket.close()));
  sockets[0].send(bytes, 5060, '127.0.0.1');
}

async function overTcp(t, bytes, onData) {
  const socket = connect({ port: 5060, host: '127.0.0.1', localAddress: '127.0.0.2' }).on('data', onData);
  cleanUp(t, () => socket.destroy());
  socket.write(bytes);
}

const rows = readFileSync(join(messages, 'README.md'), 'utf8').matchAll(/^\| `(\S+)` \|.*\| (.*) \|$/gm);
for (const [, name, outcome] of rows) {
  test(`${name}: ${outcome}`, async (t) => {
    // These two are about the end of a datagram, which a stream does not have.
    for (const send of /^(clerr|dblreq|inv2543)/.test(name) ? [overUdp] : [overUdp, overTcp]) {
      for (const trunk of [[], [{ name: 'tester', address: 'udp://127.0.0.2', accept_from: ['127.0.0.2'] }]]) {
        await t.test(`${send.name}, from a ${trunk.length ? 'trunk' : 'stranger'}`, async (inner) => {
          await startGateway(inner, { trunk, route: [] });
          let received = '';
          await send(inner, Buffer.from(readMessage(name), 'latin1'), (data) => (received += data));
          await sleep(150);
          const statuses = [...new Set([...received.matchAll(/^SIP\/2.0 ([2-6]\d\d)/gm)].map(([, status]) => Number(status)))];
          assert.ok(isAllowed(outcome, statuses), `got ${statuses.join(', ') || 'nothing'}`);
        });
      }
    }
  });
}

for (const name of examples ? ['A1', 'B1', 'C1'] : []) {
  test(`offer ${name} gets a valid answer`, async (t) => {
    await startGateway(t);
    const [browser, trunk, rtp] = [await openSocket(t), await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
    const offer = readFileSync(join(examples, `offer-${name}.sdp`), 'utf8');
    await browser.logIn();
    browser.send({ type: 'offer', call: name, to: '9001', sdp: offer });
    await trunk.accepts('INVITE', { sdp: rtp.sdp() });
    const { sdp } = await browser.gets('answer');
    const outline = (text) => text.split(/^m=/m).slice(1).map((section) => [...section.match(/^(\S+) \d+ (\S+)/).slice(1), section.match(/a=mid:(\S+)/)[1]]);
    assert.deepEqual(outline(sdp), outline(offer));
    const required = [/^a=ice-lite/m, /^a=group:BUNDLE a1\r/m, /^m=audio 10000 \S+ 0 97\r/m, /^m=(video|application) 0 /m, /^a=setup:passive/m, /^a=rtcp-mux\r/m, /^a=tls-id:/m, /^a=fingerprint:sha-256 /m, /^a=candidate:/m];
    required.forEach((pattern) => assert.match(sdp, pattern));
  });
}
