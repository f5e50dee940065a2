// Bad input, strangers and slow peers, against the real listeners.

import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { test } from 'node:test';

import WebSocket from 'ws';

import { hearEachOther } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { BINARY, startGateway, writeConfig } from './support/gateway.js';
import { cleanUp } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { callTrunk } from './support/scenes.js';
import { SipPeer, write } from './support/sip.js';
import { openSocket } from './support/socket.js';
import { until } from './support/wait.js';

const run = (...args) => spawnSync(BINARY, args, { encoding: 'utf8' });
const options = (headers) => write('OPTIONS sip:gw.test SIP/2.0', { Via: 'SIP/2.0/TCP a;branch=z9hG4bK1', From: '<sip:a@a>;tag=1', To: '<sip:gw.test>', 'Call-ID': 1, CSeq: '1 OPTIONS', ...headers });

async function openTcp(t, port) {
  const socket = Object.assign(connect(port, '127.0.0.1'), { text: '' });
  socket.on('data', (data) => (socket.text += data)).on('error', () => {});
  await once(socket, 'connect');
  cleanUp(t, () => socket.destroy());
  return socket;
}

test('check passes a good file, and gives 78 with the key and the mend for a bad one', () => {
  assert.equal(run('check', '--config', writeConfig()).status, 0);
  const cases = [
    [writeConfig({ media: { webrtc_prot: 1 } }), /ringbridge.toml.*media.webrtc_prot: unknown key; did you mean `webrtc_port`\?/],
    [writeConfig({ tls: { certificate: 'none.pem', key: 'none.pem' } }), /tls.certificate: .*none.pem cannot be read/],
    ['/nonexistent.toml', /nonexistent.toml: cannot be read/],
  ];
  for (const [path, message] of cases) {
    for (const { status, stderr } of [run('check', '--config', path), run('--config', path)]) {
      assert.equal(status, 78);
      assert.match(stderr, message);
    }
  }
});

test('a port in use is named', async (t) => {
  await startGateway(t);
  const changes = {};
  const steps = [['media.webrtc_port', 10000, { media: { webrtc_port: 10001 } }], ['sip.listen', 5060, { sip: { listen: [] }, trunk: [], route: [] }], ['web.listen', 8080, { web: { listen: [] } }], ['admin.listen', 9090, {}]];
  for (const [key, port, mend] of steps) {
    const { status, stderr } = run('--config', writeConfig(changes));
    assert.ok(status !== 0 && stderr.includes(`(${key}): port ${port} is already in use`), stderr);
    Object.assign(changes, mend);
  }
});

test('stray packets are counted, and a third party cannot take over a stream', async (t) => {
  const { gateway, phone, rtp, invite } = await callTrunk(t, 'chromium');
  const intruder = await Rtp.open(t, { hertz: 1200 });
  intruder.play(invite.body);
  const socket = createSocket('udp4');
  cleanUp(t, () => socket.close());
  for (const port of [5060, 10000]) for (const junk of ['', 'x', '\0\x01junk', 'é'.repeat(3000)]) socket.send(junk, port, '127.0.0.1');
  await until('the count', async () => (await gateway.metric('ringbridge_packets_dropped_total{reason="stray"}')) > 40);
  assert.equal(await gateway.metric('ringbridge_sip_malformed_total'), 3);
  await hearEachOther(phone, rtp);
  assert.deepEqual(intruder.packets, []);
});

test('both sockets check the origin and the subprotocol', async (t) => {
  await startGateway(t, { web: { origins: ['https://App.example.com/'] } });
  const outcome = (path, protocol, origin) =>
    new Promise((resolve) => {
      const socket = new WebSocket(`ws://127.0.0.1:8080${path}`, protocol, { origin });
      socket.on('open', () => resolve(101) ?? socket.close()).on('error', ({ message }) => resolve(Number(message.match(/\d+/))));
    });
  for (const [path, protocol] of [['/jsep', 'ringbridge.v1'], ['/sip', 'sip']]) {
    const origins = [undefined, 'http://127.0.0.1:8080', 'https://app.example.com', 'https://app.example.com.evil.test', 'null'];
    assert.deepEqual(await Promise.all(origins.map((origin) => outcome(path, protocol, origin))), [101, 101, 101, 403, 403]);
    assert.equal(await outcome(path, 'other'), 400);
  }
});

test('a message that is too large is refused, and its connection closed', async (t) => {
  await startGateway(t);
  const [sip, browser] = [await openTcp(t, 5060), await openSocket(t)];
  sip.write(options().replace('Content-Length: 0', 'Content-Length: 99999999'));
  browser.send('x'.repeat(200_000));
  const [[code]] = await Promise.all([once(browser.socket, 'close'), once(sip, 'end')]);
  assert.match(sip.text, /^SIP\/2.0 513 /);
  assert.equal(code, 1009);
});

test('connections past the limit are refused until one closes', async (t) => {
  const gateway = await startGateway(t, { limits: { connections_per_address: 2 } });
  const [first] = [await openSocket(t), await openSocket(t)];
  await assert.rejects(openSocket(t), /503/);
  await once(await openTcp(t, 5060), 'close');
  first.socket.terminate();
  await until('a free place', async () => (await gateway.metric('ringbridge_connections')) === 1);
  assert.equal((await (await openSocket(t)).logIn()).type, 'welcome');
});

test('slow, deaf and half-closed connections delay nobody, and are closed in the end', async (t) => {
  const gateway = await startGateway(t);
  const [slowSip, slowWeb, halfClosed, deaf] = await Promise.all([5060, 8080, 5060, 5060].map((port) => openTcp(t, port)));
  slowSip.write('INVITE sip:');
  slowWeb.write('GET /jsep HT');
  halfClosed.end(`\r\n\r\n${options()}`);
  deaf.pause().write(options({ To: `"${'x'.repeat(30_000)}" <sip:gw.test>` }).repeat(1000));
  assert.equal((await (await SipPeer.open(t, 0)).register('bob')).status, 200);
  await until('an answer after half-closing', () => /^\r\nSIP\/2.0 200 /.test(halfClosed.text));
  await until('all four to be closed', async () => (await gateway.metric('ringbridge_connections')) === 0, 30_000);
});

test('digest works with SHA-256, and by default with a phone that knows only MD5', async (t) => {
  await startGateway(t);
  await startBaresip(t);
  const dialog = (await SipPeer.open(t, 0)).dialog('carol', 'carol');
  assert.equal((await (await dialog.authenticated('REGISTER', { algorithm: 'SHA-256' })).final()).status, 200);
  assert.equal((await (await dialog.authenticated('REGISTER', { password: 'wrong' })).final()).status, 401);
});
