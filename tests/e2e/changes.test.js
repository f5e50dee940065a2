// Hold, refused changes, keys and transfers, judged by what each side hears.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { hearEachOther, hears, hearsNothing } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { Rtp } from './support/rtp.js';
import { callTrunk } from './support/scenes.js';
import { SipPeer } from './support/sip.js';
import { jsSip } from './support/web-sip.js';

const CLIENTS = { chromium: 'chromium', firefox: 'firefox', JsSIP: jsSip() };
const direction = ({ body }) => body.match(/^a=(sendrecv|sendonly|recvonly|inactive)/m)[1];

async function answerOffer(trunk, rtp, offered, answered) {
  assert.equal(direction(await trunk.accepts('INVITE', { sdp: rtp.sdp({ direction: answered }) })), offered);
  await trunk.gets('ACK');
}

for (const [name, client] of Object.entries(CLIENTS)) {
  test(`${name} holds and resumes`, async (t) => {
    const { gateway, phone, trunk, rtp, dialog } = await callTrunk(t, client);
    await Promise.all([phone.setHeld(true), answerOffer(trunk, rtp, 'sendonly', 'recvonly')]);
    await Promise.all([hearsNothing(phone), hearsNothing(rtp)]);
    await Promise.all([phone.setHeld(false), answerOffer(trunk, rtp, 'sendrecv', 'sendrecv')]);
    await hearEachOther(phone, rtp);
    rtp.assertOneStream();
    await dialog.bye();
    await gateway.isIdle();
  });

  test(`${name} is held with music, and resumed at another address in another codec`, async (t) => {
    const { phone, rtp, dialog } = await callTrunk(t, client);
    assert.equal(direction(await dialog.request('INVITE', { sdp: rtp.sdp({ direction: 'sendonly' }) }).final()), 'recvonly');
    await phone.seesHeldByPeer(true);
    await Promise.all([hears(phone, rtp.hertz), hearsNothing(rtp)]);
    const moved = await Rtp.open(t, { hertz: 900, codec: 8 });
    moved.play((await dialog.request('INVITE', { sdp: moved.sdp() }).final()).body);
    await phone.seesHeldByPeer(false);
    await hearEachOther(phone, moved);
  });

  test(`${name} goes on as it was when the trunk's change gets 488`, async (t) => {
    const { phone, rtp, dialog } = await callTrunk(t, client);
    assert.equal((await dialog.request('INVITE', { sdp: rtp.sdp({ codecs: [18] }) }).final()).status, 488);
    rtp.packets.length = 0;
    await hearEachOther(phone, rtp);
  });

  test(`${name} sends and gets keys`, async (t) => {
    const { phone, rtp } = await callTrunk(t, client);
    await phone.press('1*#');
    await rtp.getsKeys('1*#');
    for (const key of '770') rtp.press(key);
    await phone.sees('keys', '770');
    await hearEachOther(phone, rtp);
  });

  test(`${name} transfers the trunk to a phone`, async (t) => {
    const { gateway, phone, trunk, rtp, dialog } = await callTrunk(t, client);
    const baresip = await startBaresip(t);
    await phone.transfer('bob');
    await phone.reaches('ended');
    await hearEachOther(baresip, rtp);
    assert.deepEqual(trunk.requests().map(({ method }) => method), ['INVITE', 'ACK']);
    rtp.assertOneStream();
    await dialog.bye();
    await gateway.isIdle();
  });
}

for (const browser of ['chromium', 'firefox']) {
  test(`${browser} goes on as it was when its hold gets 488`, async (t) => {
    const { phone, trunk, rtp } = await callTrunk(t, browser);
    const refusal = phone.run('call.setHeld(true).catch(({ status }) => status)');
    trunk.reply(await trunk.gets('INVITE'), 488);
    assert.equal(await refusal, 488);
    assert.equal(await phone.run('call.held'), false);
    // A new pitch shows that this is not what was heard before.
    Object.assign(rtp, { hertz: 900 }).play(trunk.requests('INVITE')[0].body);
    await hearEachOther(phone, rtp);
  });

  test(`${browser} and the trunk hold at the same moment`, async (t) => {
    const { phone, trunk, rtp, dialog } = await callTrunk(t, browser);
    // The page's offer leaves just as the gateway's arrives.
    await phone.run(() => {
      const socket = window.sockets[0];
      socket.send = (text) => {
        if (JSON.parse(text).type !== 'offer') return;
        delete socket.send;
        window.isWithheld = true;
        socket.addEventListener('message', () => socket.send(text), { once: true });
      };
      void window.call.setHeld(true);
    });
    await phone.sees('window.isWithheld', true);
    assert.equal(direction(await dialog.request('INVITE', { sdp: rtp.sdp({ direction: 'sendonly' }) }).final()), 'recvonly');
    await answerOffer(trunk, rtp, 'sendonly', 'inactive');
    await phone.sees('[call.held, call.heldByPeer]', [true, true]);
    assert.ok((await phone.messages()).some(({ type, status }) => type === 'rollback' && status === 491));
    await Promise.all([phone.setHeld(false), answerOffer(trunk, rtp, 'sendrecv', 'sendonly')]);
    await dialog.request('INVITE', { sdp: rtp.sdp() }).final();
    await hearEachOther(phone, rtp);
  });

  test(`${browser} restarts ICE, and the trunk sees nothing`, async (t) => {
    const { phone, trunk, rtp, invite } = await callTrunk(t, browser);
    const ufrag = "call.peerConnection.remoteDescription.sdp.match(/ice-ufrag:(.*)/)[1]";
    const before = await phone.run(ufrag);
    await phone.run('call.restartIce()');
    await phone.sees(`${ufrag} === '${before}'`, false);
    Object.assign(rtp, { hertz: 900, packets: [] }).play(invite.body);
    await hearEachOther(phone, rtp);
    assert.equal(trunk.requests('INVITE').length, 1);
  });
}

test('a transfer that fails keeps the call', async (t) => {
  const { phone, rtp } = await callTrunk(t, 'chromium');
  const backup = await SipPeer.open(t, 5072);
  const failure = phone.run("call.transfer('8001').catch(({ status }) => status)");
  backup.reply(await backup.gets('INVITE'), 486);
  assert.equal(await failure, 486);
  assert.equal(await phone.run("call.transfer('sip:1@elsewhere.test').catch(({ status }) => status)"), 403);
  await hearEachOther(phone, rtp);
});

test('the page joins a held call with the one it consulted', async (t) => {
  const { gateway, phone, trunk, rtp, dialog } = await callTrunk(t, 'chromium', { media: { workers: 3 } });
  const baresip = await startBaresip(t, { codec: 'G722' });
  await Promise.all([phone.setHeld(true), answerOffer(trunk, rtp, 'sendonly', 'recvonly')]);
  await phone.run('void (window.first = call)');
  await phone.dial('bob');
  await hearEachOther(phone, baresip);
  await Promise.all([phone.run('first.transfer(call)'), answerOffer(trunk, rtp, 'sendrecv', 'sendrecv')]);
  await hearEachOther(baresip, rtp);
  await phone.sees('phone.calls.length', 0);
  assert.equal(await gateway.metric('ringbridge_calls_active'), 1);
  await dialog.bye();
  await gateway.isIdle();
});

test('baresip holds a browser, and transfers it to a trunk', async (t) => {
  const { gateway, phone, trunk, dialog } = await callTrunk(t, 'firefox');
  await dialog.bye();
  const [baresip, target] = [await startBaresip(t), await Rtp.open(t, { hertz: 1200 })];
  await phone.dial('bob');
  await hearEachOther(phone, baresip);
  baresip.command('hold');
  await phone.seesHeldByPeer(true);
  baresip.command('transfer sip:9002@gw.test');
  const invite = await trunk.gets('INVITE');
  assert.match(invite.get('From'), /sip:alice@/);
  const second = await trunk.answer(invite, target);
  await phone.seesHeldByPeer(false);
  await hearEachOther(phone, target);
  await second.bye();
  await gateway.isIdle();
});
