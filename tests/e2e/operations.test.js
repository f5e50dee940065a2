// Reloading, stopping, restarting and watching the daemon.

import assert from 'node:assert/strict';
import { execFile, execFileSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { connect as connectTls } from 'node:tls';
import { once } from 'node:events';

import { hearEachOther } from './support/audio.js';
import { openTab } from './support/browser.js';
import { makeCertificate } from './support/certificates.js';
import { BINARY, HOST_IP, PASSWORD, startGateway, writeConfig } from './support/gateway.js';
import { usePage } from './support/page.js';
import { cleanUp, scratchDirectory, start } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { callTrunk } from './support/scenes.js';
import { SipPeer } from './support/sip.js';
import { OFFER, openSocket } from './support/socket.js';
import { until } from './support/wait.js';

const command = (...args) => new Promise((resolve) => execFile(BINARY, args, (error, stdout, stderr) => resolve({ status: error?.code ?? 0, text: stdout + stderr })));
const scratchFile = (name) => join(scratchDirectory(), name);
const records = (path) => readFileSync(path, 'utf8').trim().split('\n').map((line) => JSON.parse(line));
const project = (path) => join(import.meta.dirname, '../..', path);

/** An answered call in which neither side sends any media. */
async function silentCall(t, trunk, rtp, id = 'c') {
  const browser = await openSocket(t);
  await browser.logIn();
  browser.send({ type: 'offer', call: id, to: '9001', sdp: OFFER });
  await trunk.accepts('INVITE', { sdp: rtp.sdp() });
  await browser.gets('answer');
  return browser;
}

test('SIGHUP reloads users, routes and certificates, and drops no call', async (t) => {
  const [tls, renewed] = [makeCertificate(), makeCertificate('DNS:renewed.test')];
  const { gateway, phone, rtp, dialog } = await callTrunk(t, 'chromium', { tls, web: { tls_listen: '127.0.0.1:8443' } });
  const [bob, backup] = [await openSocket(t), await SipPeer.open(t, 5072)];
  await bob.logIn('bob');
  writeFileSync(gateway.path, 'domain = 7 7');
  gateway.child.kill('SIGHUP');
  await gateway.prints(/not reloaded, and the old one stays: .*line 1/);
  assert.equal((await (await openSocket(t)).logIn('carol')).type, 'welcome');

  for (const file of ['certificate', 'key']) copyFileSync(renewed[file], tls[file]);
  const changes = { tls, web: { tls_listen: '127.0.0.1:8443' }, user: [{ name: 'dave', password: PASSWORD }], route: [{ match: '9*', to: 'trunk:backup' }], media: { webrtc_port: 10002 } };
  writeConfig(changes, gateway.path);
  gateway.child.kill('SIGHUP');
  await Promise.all([gateway.prints(/media.webrtc_port has changed, and needs a restart[^]*reloaded the/), once(bob.socket, 'close')]);
  const dave = await openSocket(t);
  assert.equal((await dave.logIn('carol')).type, 'error');
  await dave.logIn('dave');
  dave.send({ type: 'offer', call: 'c', to: '9001', sdp: OFFER, warmup: true });
  await backup.gets('INVITE');
  assert.match((await dave.gets('pranswer')).sdp, /m=audio 10000 /);
  const secure = connectTls({ port: 8443, host: '127.0.0.1', ca: readFileSync(renewed.ca), servername: 'renewed.test' });
  await once(secure, 'secureConnect');
  secure.destroy();
  // Alice is no longer a user, but her call is hers to finish.
  rtp.packets = [];
  await hearEachOther(phone, rtp);
  await dialog.bye();
  await phone.sees('phone.state', 'closed');
});

test('SIGTERM lets a call finish, refuses new ones, and exits with 0', async (t) => {
  const { gateway, phone, trunk, rtp, dialog } = await callTrunk(t, 'chromium');
  gateway.child.kill('SIGTERM');
  await until('/readyz to fail', async () => (await gateway.get('/readyz')).status === 503);
  assert.equal((await gateway.get('/healthz')).status, 200);
  assert.equal((await trunk.dialog('alice').request('INVITE', { sdp: rtp.sdp() }).final()).status, 503);
  rtp.packets = [];
  await hearEachOther(phone, rtp);
  await dialog.bye();
  assert.equal(await gateway.exited, 0);
  await phone.endsWith(200);
});

for (const [name, signals, drain_timeout] of [['the drain deadline', ['SIGTERM'], '1s'], ['a second SIGTERM', ['SIGTERM', 'SIGTERM'], '1h'], ['SIGINT', ['SIGINT'], '1h']]) {
  test(`${name} hangs up both legs, writes the record, and exits with 0`, async (t) => {
    const records_file = scratchFile('calls.jsonl');
    const gateway = await startGateway(t, { service: { drain_timeout, records_file } });
    const trunk = await SipPeer.open(t, 5070);
    const browser = await silentCall(t, trunk, await Rtp.open(t, { hertz: 450 }));
    for (const signal of signals) {
      gateway.child.kill(signal);
      if (signal === 'SIGTERM') await gateway.prints(/draining/);
    }
    await Promise.all([trunk.accepts('BYE'), browser.gets('hangup')]);
    assert.equal(await gateway.exited, 0);
    assert.deepEqual(records(records_file).map(({ cause }) => cause), ['shutdown']);
  });
}

test('a registration outlives a crash, and a damaged state file is set aside', async (t) => {
  const service = { state_file: scratchFile('state.json') };
  const [phone, trunk, rtp] = [await SipPeer.open(t, 0), await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
  const first = await startGateway(t, { service });
  await phone.register('bob');
  await until('the state file', () => JSON.parse(readFileSync(service.state_file)).registrations.length === 1);
  await first.stop('SIGKILL');
  // What a crash in mid-write leaves behind.
  writeFileSync(`${service.state_file}.new`, '{"version":1,"regis');
  const second = await startGateway(t, { service });
  trunk.dialog('bob').request('INVITE', { sdp: rtp.sdp() });
  await phone.gets('INVITE');
  await second.stop('SIGKILL');

  writeFileSync(service.state_file, '{"version":99}');
  await (await startGateway(t, { service })).prints(/its version is 99/);
  assert.equal(readFileSync(`${service.state_file}.unreadable`, 'utf8'), '{"version":99}');
});

test("a call's record has its parties, branches, codecs, quality and cause, and waits out a disk that fails", async (t) => {
  const records_file = scratchFile('missing/calls.jsonl');
  const route = [{ match: '9*', to: ['user:bob', 'trunk:pstn'] }];
  const { gateway, dialog } = await callTrunk(t, 'chromium', { service: { records_file }, route });
  await dialog.bye();
  await gateway.prints(/cannot write call records/);
  mkdirSync(join(records_file, '..'));
  const [record] = await until('the record', () => records(records_file));
  const { version, caller, from, to, cause, branches } = record;
  const tried = [{ to: 'user:bob', result: 'not_logged_in', status: 480 }, { to: 'trunk:pstn', result: 'answered', status: 200 }];
  assert.deepEqual({ version, caller, from, to, cause, branches }, { version: 1, caller: 'user:alice', from: 'alice', to: '9001', cause: 'hangup', branches: tried });
  assert.ok(record.started <= record.answered && record.answered < record.ended && record.duration_seconds > 0);
  assert.deepEqual(record.legs.map((leg) => [leg.party, leg.codec, leg.packets_received > 5, leg.mos > 3]), [['trunk:pstn', 'pcmu', true, true], ['user:alice', 'pcmu', true, true]]);
  const metrics = await (await gateway.get('/metrics')).text();
  assert.match(metrics, /ringbridge_calls_total\{outcome="answered",cause="hangup"\} 1/);
  assert.match(metrics, /ringbridge_leg_mos_count\{leg="webrtc"\} 1/);
  execFileSync('promtool', ['check', 'metrics'], { input: metrics });
});

test('running out of descriptors refuses calls with a warning, and clears by itself', async (t) => {
  const gateway = await startGateway(t, { media: { workers: 1 } }, { host: { prefix: ['prlimit', '--nofile=64'] } });
  const [trunk, browser] = [await SipPeer.open(t, 5070), await openSocket(t)];
  await browser.logIn();
  const crowd = Array.from({ length: 64 }, () => connect(5060, '127.0.0.1').on('error', () => {}));
  await gateway.prints(/cannot accept connections for now/);
  browser.send({ type: 'offer', call: 'refused', to: '9001', sdp: OFFER });
  assert.equal((await browser.gets('rollback')).status, 503);
  crowd.forEach((socket) => socket.destroy());
  await gateway.prints(/Too many open files/);
  await until('a call to get through', () => {
    browser.send({ type: 'offer', call: `${Math.random()}`, to: '9001', sdp: OFFER });
    return trunk.requests('INVITE').length > 0;
  });
});

test('calls, status, trace and hangup say why a call is silent', async (t) => {
  assert.match((await command('status')).text, /cannot reach the admin port at 127.0.0.1:9090/);
  const gateway = await startGateway(t);
  const [trunk, rtp] = [await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
  const browser = await silentCall(t, trunk, rtp);
  assert.match((await command('status')).text, /taking calls\ncalls 1, RTP ports 1, browsers 1, phones 0[^]*pstn +true/);
  const [, id] = (await command('calls')).text.match(/^(\w{12}) .*user:alice +alice +9001 +answered/m);
  const { text } = await command('trace', id, '--full');
  assert.match(text, /---> gateway {2}offer "9001"[^]*5070 <--- gateway {2}INVITE[^]*5070 ---> gateway {2}200 Status \(INVITE\)[^]*<--- gateway {2}ACK/);
  assert.match(text, /ICE was never checked: no packet from user:alice/);
  assert.match(text, new RegExp(`No RTP from 127.0.0.1:${rtp.socket.address().port} \\(trunk:pstn\\)`));
  assert.doesNotMatch(text, /ice-pwd:[^*]/);

  assert.equal((await command('hangup', id)).status, 0);
  await Promise.all([trunk.accepts('BYE'), browser.gets('hangup')]);
  await gateway.isIdle();
  assert.match((await command('trace', id)).text, /ended +operator[^]*BYE[^]*200 Status \(BYE\)[^]*ICE was never checked/);
  assert.deepEqual(await command('hangup', id), { status: 69, text: `ringbridge: no live call has the id "${id}"\n` });

  const phone = (await SipPeer.open(t, 0)).dialog('9001', 'bob');
  await (await phone.authenticated('INVITE', { sdp: rtp.sdp({ codecs: [18] }), headers: { Subject: '\x1b[2J' } })).final();
  const refused = (await command('trace', phone.identity['Call-ID'], '--full')).text;
  assert.match(refused, /response="\*{32}"[^]*No common codec/);
  assert.ok(!refused.includes('\x1b'));
});

test('the status page shows a call, its trace and its diagnosis, and hangs it up', async (t) => {
  await startGateway(t, { admin: { token: 'operator secret' } });
  const trunk = await SipPeer.open(t, 5070);
  await silentCall(t, trunk, await Rtp.open(t, { hertz: 450 }), '<i>call</i>');
  const tab = usePage(await openTab(t, 'chromium', 'http://127.0.0.1:9090/'));
  await tab.type('Admin token', 'operator secret\n');
  await tab.shows('Taking calls. Calls 1');
  await tab.page.click('#calls a');
  await tab.shows('ICE was never checked');
  await tab.shows('gateway  INVITE sip:9001@127.0.0.1:5070');
  await tab.screenshot('status');
  await Promise.all([tab.press('Hang up'), trunk.accepts('BYE')]);
  await tab.shows('operator');
  assert.equal(await tab.run("document.querySelectorAll('i').length"), 0);
});

test("another site's page cannot use the admin port", async (t) => {
  const gateway = await startGateway(t);
  await silentCall(t, await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 }));
  const [{ id }] = await gateway.calls();
  const tab = await openTab(t, 'chromium', 'http://127.0.0.1:8080/ringbridge.js');
  await tab.page.setBypassCSP(true);
  await tab.page.reload();
  await tab.run((call) => fetch(`http://127.0.0.1:9090/calls/${call}/hangup`, { method: 'POST', mode: 'no-cors' }).then(() => {}), id);
  assert.equal(await tab.run("fetch('http://127.0.0.1:9090/calls').then(() => 'read', () => 'refused')"), 'refused');
  assert.equal((await gateway.calls()).length, 1);
  const [rebound] = await once(get('http://127.0.0.1:9090/calls', { headers: { Host: 'rebound.test:9090' } }), 'response');
  assert.equal(rebound.resume().statusCode, 403);
});

test('off loopback, the admin port needs a token for all but its probes', async (t) => {
  const gateway = await startGateway(t, { admin: { listen: '0.0.0.0:9090' } }, { admin: `http://${HOST_IP}:9090` });
  const statuses = (init) => Promise.all(['/readyz', '/metrics', '/calls'].map(async (route) => (await gateway.get(route, init)).status));
  assert.deepEqual(await statuses(), [200, 403, 403]);
  writeConfig({ admin: { listen: '0.0.0.0:9090', token: 'operator secret' } }, gateway.path);
  gateway.child.kill('SIGHUP');
  await gateway.prints(/reloaded/);
  assert.deepEqual(await statuses({ headers: { Authorization: 'Bearer guess' } }), [200, 401, 401]);
  assert.deepEqual(await statuses({ headers: { Authorization: 'Bearer operator secret' } }), [200, 200, 200]);
  assert.equal((await command('calls', '--config', gateway.path)).status, 0);
});

test('sngrep reads a call from the HEP export', async (t) => {
  const capture = scratchFile('capture.pcap');
  const sngrep = start(t, 'sngrep', ['--no-interface', '--eep-parse', '--device', 'lo', '--output', capture, 'udp port 9060'], { stopSignal: 'SIGTERM' });
  await sngrep.prints(/Dialog count: 0/);
  await startGateway(t, { service: { hep_collector: '127.0.0.1:9060' } });
  const trunk = await SipPeer.open(t, 5070);
  (await silentCall(t, trunk, await Rtp.open(t, { hertz: 450 }))).send({ type: 'hangup', call: 'c' });
  await trunk.accepts('BYE');
  await sngrep.prints(/Dialog count: 1/);
  await until('the whole call', () => /INVITE sip:9001[^]*200 Status[^]*ACK sip[^]*BYE sip[^]*200 Status/.test(readFileSync(capture, 'latin1')));
});

test("fail2ban's filter finds the real address of a failed login, whatever name was typed", async (t) => {
  const gateway = await startGateway(t);
  const socket = await openSocket(t);
  await socket.logIn('x\nlogin failed from 192.0.2.66: ', 'guess');
  await gateway.prints(/login failed/);
  const log = scratchFile('log');
  writeFileSync(log, gateway.output);
  assert.equal(execFileSync('fail2ban-regex', ['--out', 'ip', log, project('etc/fail2ban.conf')], { encoding: 'utf8' }), '127.0.0.1\n');
  assert.doesNotMatch(gateway.output, /guess/);
});

test('promtool accepts the alert rules, and they name real metrics', () => {
  execFileSync('promtool', ['check', 'rules', project('etc/alerts.yml')]);
  const known = readFileSync(project('src/daemon/telemetry.rs'), 'utf8');
  for (const [name] of readFileSync(project('etc/alerts.yml'), 'utf8').matchAll(/ringbridge_\w+/g)) assert.ok(known.includes(`"${name.replace(/_bucket$/, '')}"`), name);
});

test('a log that nobody reads holds up no call, and what it loses is counted', async (t) => {
  const gateway = await startGateway(t, { service: { log_level: 'debug' } });
  gateway.child.stderr.pause();
  const noise = createSocket('udp4');
  cleanUp(t, () => noise.close());
  await until('lines to be dropped', async () => {
    for (let count = 0; count < 1000; count++) await new Promise((sent) => noise.send('nonsense', 5060, '127.0.0.1', sent));
    return gateway.metric('ringbridge_log_lines_dropped_total');
  });
  await silentCall(t, await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 }));
  gateway.child.stderr.resume();
});

test('a trunk that a reload removes raises no alert', async (t) => {
  const gateway = await startGateway(t);
  assert.equal(await gateway.metric('ringbridge_trunk_up{trunk="pstn"}'), 1);
  writeConfig({ trunk: [], route: [] }, gateway.path);
  gateway.child.kill('SIGHUP');
  await gateway.prints(/reloaded the/);
  assert.equal(await gateway.metric('ringbridge_trunk_up{trunk="pstn"}'), NaN);
});

test('media leaves marked as EF, and SIP as CS3', async (t) => {
  await startGateway(t);
  const [trunk, rtp] = [await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
  await silentCall(t, trunk, rtp);
  const rtpPort = trunk.requests('INVITE')[0].body.match(/^m=audio (\d+)/m)[1];
  const markOn = (port) => execFileSync('ss', ['-4Huan', '--tos', `sport = :${port}`], { encoding: 'utf8' }).match(/tos:(\w+)/)[1] >> 2;
  assert.deepEqual([10000, rtpPort, 5060].map(markOn), [46, 46, 24]);
});
