// Whatever forks on the SIP side, the caller hears one source, the right one.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { hearEachOther, hears } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { openPhone } from './support/browser.js';
import { startGateway } from './support/gateway.js';
import { startKamailio } from './support/kamailio.js';
import { Rtp } from './support/rtp.js';
import { setUp } from './support/scenes.js';
import { SipPeer } from './support/sip.js';
import { jsSip } from './support/web-sip.js';

const CLIENTS = { chromium: 'chromium', firefox: 'firefox', JsSIP: jsSip() };
const RINGBACK_LOUDNESS = 0.3;
const both = (fork) => ({ route: [{ match: '9*', to: ['trunk:pstn', 'trunk:backup'], fork }], media: { ringback: '1000/9000,10' } });

async function assertOneIncomingStream(phone) {
  const count = `(window.call?.peerConnection ?? session.connection).getStats().then((all) => [...all.values()].filter(({ type }) => type === 'inbound-rtp').length)`;
  assert.equal(await phone.run(count), 1);
}

for (const [name, client] of Object.entries(CLIENTS)) {
  test(`${name}: of two early dialogs, the second answers in another codec`, async (t) => {
    const { gateway, phone, trunk, rtp: first } = await setUp(t, client);
    const second = await Rtp.open(t, { hertz: 900, codec: 8 });
    await phone.dial('9001');
    const invite = await trunk.gets('INVITE');
    trunk.reply(invite, 183, { tag: 'a', sdp: first.sdp() });
    first.play(invite.body);
    await hears(phone, first.hertz);
    trunk.reply(invite, 183, { tag: 'b', sdp: second.sdp() });
    const dialog = await trunk.answer(invite, second, 'b');
    await phone.reaches('active');
    await hearEachOther(phone, second);
    assert.deepEqual(first.sound().samples, [], 'the loser still gets audio');
    await assertOneIncomingStream(phone);
    await dialog.bye();
    await gateway.isIdle();
  });

  test(`${name}: of two 200s, the second gets ACK and BYE`, async (t) => {
    const { gateway, phone, trunk, rtp: first } = await setUp(t, client);
    const second = await Rtp.open(t, { hertz: 900 });
    await phone.dial('9001');
    const invite = await trunk.gets('INVITE');
    const [dialog] = await Promise.all([trunk.answer(invite, first, 'a'), trunk.answer(invite, second, 'b')]);
    await trunk.accepts('BYE', { tag: 'b' });
    await hearEachOther(phone, first);
    assert.equal((await dialog.bye()).status, 200);
    await gateway.isIdle();
  });

  test(`${name}: an announcement, a 503, ringback, then the next trunk`, async (t) => {
    const { gateway, phone, trunk, rtp: announcement } = await setUp(t, client, both('sequential'));
    const [backup, callee] = [await SipPeer.open(t, 5072), await Rtp.open(t, { hertz: 900, codec: 8 })];
    await phone.dial('9001');
    const first = await trunk.gets('INVITE');
    trunk.reply(first, 183, { sdp: announcement.sdp() });
    announcement.play(first.body);
    await hears(phone, announcement.hertz);
    assert.deepEqual(backup.requests(), []);
    trunk.reply(first, 503);
    await trunk.gets('ACK');
    const second = await backup.gets('INVITE');
    backup.reply(second, 180);
    await hears(phone, 1000, { loudness: RINGBACK_LOUDNESS });
    const dialog = await backup.answer(second, callee);
    await hearEachOther(phone, callee);
    await assertOneIncomingStream(phone);
    await dialog.bye();
    await gateway.isIdle();
  });

  test(`${name}: in parallel, the loser is cancelled with a reason`, async (t) => {
    const { gateway, phone, trunk, rtp: loser } = await setUp(t, client, both('parallel'));
    const [backup, winner] = [await SipPeer.open(t, 5072), await Rtp.open(t, { hertz: 900 })];
    await phone.dial('9001');
    const [first, second] = await Promise.all([trunk.gets('INVITE'), backup.gets('INVITE')]);
    trunk.reply(first, 183, { sdp: loser.sdp() });
    loser.play(first.body);
    await hears(phone, loser.hertz);
    const dialog = await backup.answer(second, winner);
    assert.match((await trunk.accepts('CANCEL')).get('Reason'), /^SIP;cause=200/);
    trunk.reply(first, 487);
    await hearEachOther(phone, winner);
    await dialog.bye();
    await gateway.isIdle();
  });

  test(`${name}: a reliable 183 is acknowledged, and its menu hears keys before the answer`, async (t) => {
    const { gateway, phone, trunk, rtp } = await setUp(t, client);
    await phone.dial('9001');
    const invite = await trunk.gets('INVITE');
    trunk.reply(invite, 183, { sdp: rtp.sdp(), headers: { Require: '100rel', RSeq: 7 } });
    assert.equal((await trunk.accepts('PRACK')).get('RAck'), '7 1 INVITE');
    rtp.play(invite.body);
    await hearEachOther(phone, rtp);
    // JsSIP's own sendDTMF waits for the answer.
    await (name === 'JsSIP' ? phone.run("session.connection.getSenders()[0].dtmf.insertDTMF('42')") : phone.press('42'));
    await rtp.getsKeys('42');
    trunk.reply(invite, 200);
    await phone.reaches('active');
    await hearEachOther(phone, rtp);
    await phone.hangUp();
    await trunk.accepts('BYE');
    await gateway.isIdle();
  });

  test(`${name}: through a forking Kamailio`, async (t) => {
    await startKamailio(t, { routing: '$ru = "sip:a@127.0.0.1:5081"; append_branch("sip:b@127.0.0.1:5082"); t_relay();' });
    const gateway = await startGateway(t);
    const phone = await (name === 'JsSIP' ? client(t) : openPhone(t, client));
    const [a, b] = [await SipPeer.open(t, 5081), await SipPeer.open(t, 5082)];
    const [early, winner] = [await Rtp.open(t, { hertz: 450 }), await Rtp.open(t, { hertz: 900, codec: 8 })];
    await phone.dial('9001');
    const [first, second] = await Promise.all([a.gets('INVITE'), b.gets('INVITE')]);
    a.reply(first, 183, { tag: 'a', sdp: early.sdp() });
    early.play(first.body);
    await hears(phone, early.hertz);
    await b.answer(second, winner, 'b');
    await a.accepts('CANCEL');
    a.reply(first, 487);
    await hearEachOther(phone, winner);
    await phone.hangUp();
    assert.equal((await b.accepts('BYE')).from.port, 5070, 'the BYE went round the proxy');
    await gateway.isIdle();
  });
}

test("a user's browser and phone both ring, each with an offer that fits it", async (t) => {
  const { gateway, phone, trunk, rtp } = await setUp(t, 'chromium');
  const baresip = await startBaresip(t, { user: 'alice', answers: false });
  const dialog = trunk.dialog('alice');
  const invite = dialog.request('INVITE', { sdp: rtp.sdp() });
  await Promise.all([phone.reaches('incoming'), baresip.prints(/Incoming call/)]);
  baresip.command('accept');
  rtp.play((await invite.final()).body);
  await hearEachOther(baresip, rtp);
  await phone.sees('call.ending?.code', 'answered_elsewhere');
  await dialog.bye();
  await gateway.isIdle();
});

for (const browser of ['chromium', 'firefox']) {
  test(`${browser} warms up while it rings, in both directions, and sends no sound`, async (t) => {
    const { gateway, phone, trunk, rtp } = await setUp(t, browser);
    const assertWarm = async () => {
      await phone.sees('window.call?.peerConnection.connectionState', 'connected');
      assert.deepEqual((await gateway.calls())[0].legs.map((leg) => leg.packets_received), [0, 0]);
    };
    await phone.dial('9001');
    const outgoing = await trunk.gets('INVITE');
    trunk.reply(outgoing, 180);
    await assertWarm();
    await phone.reaches('ringing');
    trunk.reply(outgoing, 486);
    await gateway.isIdle();

    const incoming = trunk.dialog('alice').request('INVITE', { sdp: rtp.sdp() });
    await assertWarm();
    assert.deepEqual(trunk.inbox.all.filter(({ status }) => status).map(({ status }) => status), [100, 180]);
    await phone.answer();
    rtp.play((await incoming.final()).body);
    await hearEachOther(phone, rtp);
  });
}
