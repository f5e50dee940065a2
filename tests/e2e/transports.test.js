// Phones and carriers as they are really connected.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer as createTcpServer } from 'node:net';
import { test } from 'node:test';
import { createServer as createTlsServer } from 'node:tls';

import { hearEachOther } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { launch, openPhone } from './support/browser.js';
import { makeCertificate } from './support/certificates.js';
import { HOST_IP, startGateway, trunk as trunkAt } from './support/gateway.js';
import { startKamailio } from './support/kamailio.js';
import { addHostBehindNat } from './support/network.js';
import { cleanUp, start } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { callTrunk } from './support/scenes.js';
import { SipPeer, parse } from './support/sip.js';
import { OFFER, openSocket } from './support/socket.js';
import { until } from './support/wait.js';

const ALL_TRANSPORTS = ['udp://0.0.0.0:5060', 'tcp://0.0.0.0:5060', 'tls://0.0.0.0:5061'];

async function callEachOther(gateway, phone, baresip) {
  await phone.dial('bob');
  await hearEachOther(phone, baresip);
  baresip.command('hangup');
  await phone.endsWith(200);
  baresip.output = '';
  baresip.dial('alice');
  await phone.answer();
  await hearEachOther(phone, baresip);
  await phone.hangUp();
  await baresip.prints(/session closed/);
  await gateway.isIdle();
}

for (const [name, proxy] of Object.entries({ TCP: '127.0.0.1:5060;transport=tcp', TLS: '127.0.0.1:5061;transport=tls' })) {
  test(`baresip calls and is called over ${name}`, async (t) => {
    const gateway = await startGateway(t, { sip: { listen: ALL_TRANSPORTS }, tls: makeCertificate() });
    await callEachOther(gateway, await openPhone(t, 'chromium'), await startBaresip(t, { proxy }));
  });
}

for (const [srtp, mediaenc] of [['required', 'srtp-mand'], ['optional', 'srtp']]) {
  test(`baresip calls and is called with SDES ${srtp}`, async (t) => {
    const gateway = await startGateway(t, { user: ['alice', 'bob'].map((name) => ({ name, password: 'correct horse', srtp })) });
    const [phone, baresip] = [await openPhone(t, 'chromium'), await startBaresip(t, { account: `;mediaenc=${mediaenc}` })];
    await callEachOther(gateway, phone, baresip);
    assert.match(baresip.output, /SRTP is Enabled/);
    assert.ok((await phone.messages()).every(({ sdp = '' }) => !sdp.includes('a=crypto')));
  });
}

for (const [name, suffix] of Object.entries({ UDP: '', TCP: ';transport=tcp' })) {
  test(`a phone behind real NAT has two-way audio, over ${name}`, async (t) => {
    const gateway = await startGateway(t, { sip: { listen: ALL_TRANSPORTS.slice(0, 2) } });
    const host = await addHostBehindNat(t);
    await callEachOther(gateway, await openPhone(t, 'chromium'), await startBaresip(t, { host, ip: host.ip, proxy: `10.78.0.1:5060${suffix}` }));
  });
}

test('the page works over HTTPS and WSS', async (t) => {
  const browser = await launch('chromium', { acceptInsecureCerts: true });
  cleanUp(t, () => browser.close());
  const { phone } = await callTrunk(t, browser, { web: { tls_listen: '0.0.0.0:8443' }, tls: makeCertificate() }, { origin: `https://${HOST_IP}:8443` });
  assert.equal(await phone.run('sockets[0].url'), `wss://${HOST_IP}:8443/jsep`);
});

test('an IPv6 trunk and an IPv4 trunk call each other', async (t) => {
  const trunk = [trunkAt('four', 5070), { name: 'six', address: 'udp://[::1]:5072', accept_from: ['::1'] }];
  const route = [{ match: '6*', from: ['trunk:four'], to: ['trunk:six'] }, { match: '4*', from: ['trunk:six'], to: ['trunk:four'] }];
  const gateway = await startGateway(t, { sip: { listen: ['udp://127.0.0.1:5060', 'udp://[::1]:5060'] }, trunk, route });
  const four = { sip: await SipPeer.open(t, 5070), rtp: await Rtp.open(t, { hertz: 450 }), number: '4001' };
  const six = { sip: await SipPeer.open(t, 5072, '::1'), rtp: await Rtp.open(t, { hertz: 900, codec: 8, ip: '::1' }), number: '6001' };
  for (const [caller, callee] of [[four, six], [six, four]]) {
    const dialog = caller.sip.dialog(callee.number);
    const invite = dialog.request('INVITE', { sdp: caller.rtp.sdp() });
    await callee.sip.answer(await callee.sip.gets('INVITE'), callee.rtp);
    caller.rtp.play((await invite.final()).body);
    await hearEachOther(caller.rtp, callee.rtp);
    await Promise.all([dialog.bye(), callee.sip.accepts('BYE')]);
    await gateway.isIdle();
    four.rtp.packets = [];
    six.rtp.packets = [];
  }
});

async function dialFromBareSocket(t, settings = {}) {
  const browser = await openSocket(t);
  await browser.logIn();
  browser.send({ type: 'offer', call: 'c', to: '9001', sdp: OFFER, ...settings });
  return browser;
}

/** A server that keeps what comes over its connections. */
async function listen(t, server, event) {
  const received = { text: '' };
  server.on(event, (socket) => socket.on('data', (data) => (received.text += data)).on('error', () => {}).unref());
  await once(server.listen(5070, '127.0.0.1'), 'listening');
  cleanUp(t, () => server.close());
  return received;
}

const TRUST = { 'the right certificate': ['IP:127.0.0.1', true], "another host's certificate": ['DNS:other.test', true], 'an unknown authority': ['IP:127.0.0.1', false] };
for (const [name, [names, isTrusted]] of Object.entries(TRUST)) {
  test(`a TLS trunk with ${name}`, async (t) => {
    const tls = makeCertificate(names);
    const received = await listen(t, createTlsServer({ cert: readFileSync(tls.certificate), key: readFileSync(tls.key) }), 'secureConnection');
    const gateway = await startGateway(t, { tls: { ca: (isTrusted ? tls : makeCertificate()).ca }, trunk: [{ name: 'pstn', address: 'tls://127.0.0.1:5070' }], route: [{ match: '9*', to: 'trunk:pstn' }] });
    const browser = await dialFromBareSocket(t);
    if (name === 'the right certificate') {
      assert.match(await until('the INVITE', () => parse(received.text).get('Via')), /^SIP\/2.0\/TLS /);
    } else {
      assert.deepEqual([(await browser.gets('rollback')).status, received.text], [503, '']);
      await gateway.prints(/cannot connect to tls:.*certificate/);
    }
  });
}

test('a large INVITE goes by TCP where there is TCP, and by UDP where there is not', async (t) => {
  await startGateway(t, { sip: { pass_headers: ['X-Big'] } });
  const [trunk, large] = [await SipPeer.open(t, 5070), { headers: { 'X-Big': 'x'.repeat(1000) } }];
  await dialFromBareSocket(t, large);
  assert.match((await trunk.gets('INVITE')).get('Via'), /^SIP\/2.0\/UDP /);
  const received = await listen(t, createTcpServer(), 'connection');
  await dialFromBareSocket(t, large);
  assert.match(await until('the INVITE', () => parse(received.text).get('Via')), /^SIP\/2.0\/TCP /);
});

test('the gateway registers with a Kamailio carrier, and calls go both ways through it', async (t) => {
  const routing = `
    if ($sp == 5060 && !pv_auth_check("$fd", "carrier secret", "0", "1")) { auth_challenge("$fd", "1"); exit; }
    if (is_method("REGISTER")) { save("location"); exit; }
    if ($sp == 5060) { consume_credentials(); $ru = "sip:" + $rU + "@127.0.0.1:5081"; } else { $rU = "acct"; lookup("location"); }
    t_relay();`;
  await startKamailio(t, { modules: ['auth', 'usrloc', 'registrar'], routing });
  const trunk = [{ name: 'pstn', address: 'udp://127.0.0.1:5070', username: 'acct', password: 'carrier secret', register: true, probe_interval: '1s' }];
  const gateway = await startGateway(t, { trunk, route: [{ match: '9*', to: 'trunk:pstn' }, { match: '5550100', from: 'trunk:pstn', to: 'user:alice' }] });
  await until('the registration', () => gateway.metric('ringbridge_trunk_registered{trunk="pstn"}'));
  const [phone, far, rtp] = [await openPhone(t, 'chromium'), await SipPeer.open(t, 5081), await Rtp.open(t, { hertz: 450 })];
  await phone.dial('9001');
  await far.answer(await far.gets('INVITE'), rtp);
  await hearEachOther(phone, rtp);
  await Promise.all([phone.hangUp(), far.accepts('BYE')]);

  far.gateway.port = 5070;
  const invite = far.dialog('sip:5550100@127.0.0.1').request('INVITE', { sdp: rtp.sdp() });
  await phone.answer();
  rtp.play((await invite.final()).body);
  await hearEachOther(phone, rtp);
  await Promise.all([phone.hangUp(), far.accepts('BYE')]);
  await gateway.isIdle();
  assert.ok(!gateway.output.includes('carrier secret'));
});

test('SRV records fail over, after a 503 and after silence', async (t) => {
  const records = [[5083, 30], [5081, 10], [5082, 20]].map(([port, priority]) => `--srv-host=_sip._udp.carrier.test,sbc.carrier.test,${port},${priority}`);
  const dns = start(t, 'dnsmasq', ['--no-daemon', '--conf-file=/dev/null', '--no-resolv', '--no-hosts', '--port=5353', '--local=/test/', '--host-record=sbc.carrier.test,127.0.0.1', ...records]);
  await dns.prints(/started/);
  await startGateway(t, { sip: { dns_servers: ['127.0.0.1:5353'] }, trunk: [{ name: 'pstn', address: 'udp://carrier.test' }], route: [{ match: '9*', to: 'trunk:pstn' }] });
  const [busy, silent, working] = await Promise.all([5081, 5082, 5083].map((port) => SipPeer.open(t, port)));
  const [phone, rtp] = [await openPhone(t, 'chromium'), await Rtp.open(t, { hertz: 450 })];
  await phone.dial('9001');
  busy.reply(await busy.gets('INVITE'), 503);
  await Promise.all([busy.gets('ACK'), silent.gets('INVITE')]);
  await working.answer(await working.gets('INVITE'), rtp);
  await hearEachOther(phone, rtp);
});
