// A browser on a host of its own, whose network breaks, moves and filters.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { hearEachOther } from './support/audio.js';
import { launch, locate, openPhone } from './support/browser.js';
import { makeCertificate } from './support/certificates.js';
import { startGateway } from './support/gateway.js';
import { addHost, firewall, sh } from './support/network.js';
import { openPage } from './support/page.js';
import { cleanUp, scratchDirectory, start } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { SipPeer } from './support/sip.js';
import { sleep, until } from './support/wait.js';

const NET = '10.79.0';
const INPUT = 'type filter hook input priority 0';
const origin = `https://${NET}.1:8443`;

async function callFromAfar(t, { config, open = openPhone, prepare } = {}) {
  const host = await addHost(t, NET);
  const gateway = await startGateway(t, { tls: makeCertificate(), ...config, web: { tls_listen: `${NET}.1:8443`, ...config?.web } });
  const executablePath = join(scratchDirectory(), 'chromium');
  writeFileSync(executablePath, `#!/bin/sh\nexec ${host.prefix.join(' ')} ${locate('chromium')} "$@"\n`, { mode: 0o755 });
  const browser = await launch('chromium', { executablePath, acceptInsecureCerts: true });
  cleanUp(t, () => browser.close());
  await prepare?.(host);
  const [phone, trunk, rtp] = [await open(t, browser, { origin }), await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
  await phone.dial('9001');
  const dialog = await trunk.answer(await trunk.gets('INVITE'), rtp);
  await hearEachOther(phone, rtp);
  return { host, gateway, phone, trunk, rtp, dialog };
}

const cutSocket = (t, host) => firewall(t, INPUT, `iifname "${host.link}" tcp dport 8443 drop`);
const assertTrunkSawNothing = (trunk) => assert.deepEqual(trunk.requests().map(({ method }) => method), ['INVITE', 'ACK']);

/** The time is reported, not asserted: it depends on the machine. */
async function recovers(t, { phone, rtp }, upset) {
  const before = Date.now();
  await upset();
  // What was heard before the upset has to run out first.
  await sleep(600);
  rtp.packets.length = 0;
  await hearEachOther(phone, rtp);
  t.diagnostic(`each side heard a clean tone again after ${Date.now() - before} ms`);
}

function pathOf(phone) {
  return phone.run(async () => {
    const stats = await window.call.peerConnection.getStats();
    const { selectedCandidatePairId } = [...stats.values()].find(({ type }) => type === 'transport');
    const { protocol, candidateType } = stats.get(stats.get(selectedCandidatePairId).localCandidateId);
    return { protocol, candidateType };
  });
}

test('a socket cut for 10 s leaves no gap in audio, and the trunk sees no signalling', async (t) => {
  const { host, phone, trunk, rtp } = await callFromAfar(t, { open: openPage });
  const mend = cutSocket(t, host);
  const cutAt = Date.now();
  await phone.press('5');
  await phone.shows('Reconnecting…');
  await phone.screenshot('reconnecting');
  while (Date.now() < cutAt + 10_000) await hearEachOther(phone, rtp).then(() => sleep(300));
  mend();
  await phone.shows('Online as alice');
  await rtp.getsKeys('5');
  await hearEachOther(phone, rtp);
  rtp.assertOneStream();
  const audio = rtp.packets.filter(({ type }) => type === 0);
  const gaps = audio.slice(1).filter(({ timestamp, at }, index) => at > cutAt && at < cutAt + 10_000 && (timestamp - audio[index].timestamp) >>> 0 !== 160);
  assert.equal(gaps.length, 0);
  assertTrunkSawNothing(trunk);
});

test('a hold made while the socket is cut arrives once', async (t) => {
  const { host, phone, trunk, rtp } = await callFromAfar(t);
  const mend = cutSocket(t, host);
  const held = phone.setHeld(true);
  await phone.sees('phone.state', 'reconnecting');
  mend();
  await Promise.all([held, trunk.accepts('INVITE', { sdp: rtp.sdp({ direction: 'recvonly' }) })]);
  await sleep(500);
  assert.equal(trunk.requests('INVITE').length, 2);
});

test("audio comes back after the browser's address changes", async (t) => {
  const scene = await callFromAfar(t);
  await recovers(t, scene, () => sh(`ip address flush dev eth0; ip address add ${NET}.3/24 dev eth0; ip route add default via ${NET}.1`, scene.host));
  await scene.phone.sees('phone.state', 'online');
  assertTrunkSawNothing(scene.trunk);
  await scene.phone.hangUp();
  await scene.trunk.accepts('BYE');
});

test('audio comes back after the page reloads', async (t) => {
  const scene = await callFromAfar(t, { open: openPage });
  await recovers(t, scene, () => scene.phone.page.reload());
  await scene.phone.shows('Connected');
  assertTrunkSawNothing(scene.trunk);
  await scene.dialog.bye();
  await scene.gateway.isIdle();
});

test('a call that nobody resumes gets BYE', async (t) => {
  const { gateway, phone, trunk } = await callFromAfar(t, { config: { web: { grace: '1s' } } });
  await phone.page.close();
  await trunk.accepts('BYE');
  await gateway.isIdle();
});

test('with UDP blocked, a call goes over ICE-TCP', async (t) => {
  const { phone } = await callFromAfar(t, { prepare: (host) => firewall(t, INPUT, `iifname "${host.link}" meta l4proto udp drop`) });
  assert.equal((await pathOf(phone)).protocol, 'tcp');
});

test('a browser that may only use a relay calls through coturn', async (t) => {
  const secret = 'shared with coturn';
  const prepare = async (host) => {
    const files = ['-n', '--log-file=stdout', `--pidfile=${join(scratchDirectory(), 'pid')}`, `--db=${join(scratchDirectory(), 'db')}`];
    start(t, 'turnserver', [...files, `--listening-ip=${NET}.1`, `--relay-ip=${NET}.1`, '--no-tls', '--no-dtls', '--no-cli', '--realm=gw.test', '--use-auth-secret', `--static-auth-secret=${secret}`]);
    await until('coturn to listen', () => sh('ss -Hlun sport = 3478'));
    firewall(t, INPUT, `iifname "${host.link}" meta l4proto { tcp, udp } th dport != { 3478, 8443 } drop`);
  };
  const open = (...args) => openPhone(args[0], args[1], { origin, configuration: { iceTransportPolicy: 'relay' } });
  const { phone } = await callFromAfar(t, { config: { turn: { urls: [`turn:${NET}.1:3478`], secret } }, prepare, open });
  assert.equal((await pathOf(phone)).candidateType, 'relay');
});
