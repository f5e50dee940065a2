// Many calls through one daemon, with forks, cancels, loss, killed clients and reloads. scripts/soak runs the long form.

import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';

import WebSocket from 'ws';

import { BINARY, PASSWORD, startGateway, trunk } from './support/gateway.js';
import { firewall } from './support/network.js';
import { cleanUp, scratchDirectory } from './support/programs.js';
import { parse, write } from './support/sip.js';
import { OFFER } from './support/socket.js';
import { sleep, until } from './support/wait.js';

const CALLS = Number(process.env.SOAK_CALLS ?? 1000);
const IS_LONG = CALLS >= 100_000;
const ROUNDS = 10;
/** This share of the calls has real ICE, DTLS and transcoded audio. */
const WITH_MEDIA = 0.2;
const RATE = 400;
/** After this long, every SIP transaction has ended. */
const TRANSACTIONS_END_MS = 34_000;
const SDP = 'v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 7000 RTP/AVP 0\r\n';

/** A trunk that forks again, and then answers, answers twice, refuses or only rings. It keeps no state. */
async function openTrunk(t, port) {
  const socket = createSocket({ type: 'udp4', recvBufferSize: 4 << 20 });
  socket.on('message', (bytes, from) => {
    const request = parse(bytes.toString());
    const reply = (status, tag, sdp, CSeq = request.get('CSeq')) => {
      const To = request.get('To').includes('tag=') ? request.get('To') : `${request.get('To')};tag=${tag}`;
      const headers = { Via: request.get('Via'), From: request.get('From'), To, 'Call-ID': request.get('Call-ID'), CSeq, Contact: `<sip:127.0.0.1:${port}>` };
      socket.send(write(`SIP/2.0 ${status} Soak`, headers, sdp), from.port, from.address);
    };
    if (request.method === 'INVITE') {
      const kind = (Number(request.get('To').match(/sip:(\d+)/)[1]) + port) % 5;
      reply(183, 'a', SDP);
      if (kind < 3) ['b', 'c'].slice(0, 1 + (kind % 2)).forEach((tag) => reply(200, tag, SDP));
      if (kind === 3) reply(486, 'a');
    } else if (request.method !== 'ACK') {
      reply(200, 'a');
      if (request.method === 'CANCEL') reply(487, 'a', '', '1 INVITE');
    }
  });
  await once(socket.bind(port, '127.0.0.1'), 'listening');
  cleanUp(t, () => socket.close());
}

async function call(number) {
  const socket = new WebSocket('ws://127.0.0.1:8080/jsep', 'ringbridge.v1');
  const send = (message) => socket.send(JSON.stringify({ call: 'c', ...message }));
  await once(socket, 'open');
  send({ type: 'hello', user: 'alice', password: PASSWORD });
  send({ type: 'offer', to: `${7 + (number % 2)}${number}`, sdp: OFFER, warmup: true });
  await new Promise((resolve) => {
    socket.on('message', (data) => {
      const { type } = JSON.parse(data);
      if (type === 'answer' || type === 'rollback' || (type === 'pranswer' && number % 7 < 2)) resolve();
    });
  });
  // A third of the clients are killed, and leave their call for the gateway to find.
  if (number % 3 === 0) return socket.terminate();
  send({ type: 'hangup' });
  socket.close();
}

async function signalledCalls(first, count) {
  const [calls, started] = [[], performance.now()];
  for (let index = 0; index < count; index++) {
    calls.push(call(first + index));
    if (index % 8 === 0) await sleep(started + (1000 * index) / RATE - performance.now());
  }
  await Promise.all(calls);
}

async function callsWithMedia(count) {
  const { stdout } = await promisify(execFile)(join(BINARY, '../examples/load'), [`--calls=${count}`, `--rate=${RATE * WITH_MEDIA}`, '--seconds=0', '--opus', '--loss=0.05']);
  return JSON.parse(stdout);
}

test(`${CALLS} calls leave nothing behind`, async (t) => {
  const records_file = join(scratchDirectory(), 'calls.jsonl');
  const forked = (match, fork) => ({ match, fork, to: ['trunk:a', 'trunk:b'], ring_timeout: '1s' });
  const route = [forked('7*', 'sequential'), forked('8*', 'parallel'), { match: '9*', to: 'trunk:media' }];
  const gateway = await startGateway(t, { trunk: [trunk('a', 5081), trunk('b', 5082), trunk('media', 5070)], route, web: { grace: '500ms' }, service: { records_file, log_level: 'warn' } });
  await Promise.all([openTrunk(t, 5081), openTrunk(t, 5082)]);
  firewall(t, 'type filter hook input priority 0', 'udp dport { 5081, 5082 } numgen random mod 100 < 3 drop\nudp sport { 5081, 5082 } numgen random mod 100 < 3 drop');
  const usage = async () => {
    await gateway.isIdle();
    await until('the connections to close', async () => (await gateway.metric('ringbridge_connections')) === 0);
    if (IS_LONG) await sleep(TRANSACTIONS_END_MS);
    const memory = Number(readFileSync(`/proc/${gateway.child.pid}/status`, 'utf8').match(/VmRSS:\s*(\d+)/)[1]);
    return { memory, descriptors: readdirSync(`/proc/${gateway.child.pid}/fd`).length };
  };

  const [size, measured] = [CALLS / ROUNDS, []];
  for (let round = 0; round < ROUNDS; round++) {
    const reload = setTimeout(() => gateway.child.kill('SIGHUP'), 100);
    const [, { failed, refused }] = await Promise.all([signalledCalls(round * size, size * (1 - WITH_MEDIA)), callsWithMedia(size * WITH_MEDIA)]);
    clearTimeout(reload);
    assert.deepEqual({ failed, refused }, { failed: 0, refused: 0 });
    if (round === 0 || round === ROUNDS - 1) measured.push(await usage());
  }

  const [first, last] = measured;
  t.diagnostic(`after the first tenth: ${first.memory} KiB, ${first.descriptors} descriptors; after the last: ${last.memory} KiB, ${last.descriptors}`);
  assert.equal(await gateway.metric('ringbridge_reloads_total{result="applied"}'), ROUNDS);
  const records = readFileSync(records_file, 'utf8').trim().split('\n').map((line) => JSON.parse(line));
  assert.deepEqual([records.length, new Set(records.map(({ id }) => id)).size], [CALLS, CALLS]);
  assert.deepEqual(['hangup', 'cancelled', 'socket_closed', 'fault'].map((cause) => records.some((record) => record.cause === cause)), [true, true, true, false]);
  assert.ok(last.descriptors <= 1.1 * first.descriptors);
  // Bounded tables, such as the recent calls' traces, are still filling during a short run.
  assert.ok(!IS_LONG || last.memory <= 1.1 * first.memory);
});
