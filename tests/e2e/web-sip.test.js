// Existing web clients at /sip. The forking and hold scenarios run JsSIP too.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { hearEachOther } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { Rtp } from './support/rtp.js';
import { callTrunk, cancelWhileItRings, setUp } from './support/scenes.js';
import { jsSip, sipJs } from './support/web-sip.js';

const CLIENTS = { JsSIP: jsSip(), 'JsSIP in Firefox': jsSip('firefox'), 'SIP.js': sipJs() };

for (const [name, client] of Object.entries(CLIENTS)) {
  test(`${name} hears early media, talks, holds, sends keys and hangs up`, async (t) => {
    const { gateway, phone, trunk, rtp } = await setUp(t, client);
    await phone.dial('9001');
    const invite = await trunk.gets('INVITE');
    trunk.reply(invite, 183, { sdp: rtp.sdp() });
    rtp.play(invite.body);
    // SimpleUser is sure to attach its speaker only at the answer.
    if (name === 'SIP.js') await phone.sees('Boolean(user.remoteMediaStream?.getTracks().length && Object.assign(speaker, { srcObject: user.remoteMediaStream }).play())', true);
    await hearEachOther(phone, rtp);
    await trunk.answer(invite, rtp);
    await phone.reaches('active');
    await hearEachOther(phone, rtp);
    await Promise.all([phone.setHeld(true), trunk.accepts('INVITE', { sdp: rtp.sdp({ direction: 'recvonly' }) })]);
    await Promise.all([phone.setHeld(false), trunk.accepts('INVITE', { sdp: rtp.sdp() })]);
    await phone.press('5#');
    await rtp.getsKeys('5#');
    await hearEachOther(phone, rtp);
    await phone.hangUp();
    await trunk.accepts('BYE');
    await gateway.isIdle();
  });

  test(`${name} is called by a trunk, and transcoded`, async (t) => {
    const { gateway, phone, trunk } = await setUp(t, client, { media: { browser_codecs: ['opus'] } });
    const rtp = await Rtp.open(t, { hertz: 450, codec: 8 });
    const dialog = trunk.dialog('alice');
    const invite = dialog.request('INVITE', { sdp: rtp.sdp() });
    await phone.answer();
    rtp.play((await invite.final()).body);
    await hearEachOther(phone, rtp);
    await dialog.bye();
    await phone.reaches('ended');
    await gateway.isIdle();
  });
}

test('JsSIP and baresip call each other', async (t) => {
  const { gateway, phone } = await setUp(t, jsSip());
  const baresip = await startBaresip(t);
  await phone.dial('bob');
  await hearEachOther(phone, baresip);
  await phone.hangUp();
  await baresip.prints(/session closed/);
  baresip.dial('alice');
  await phone.answer();
  await hearEachOther(phone, baresip);
  await phone.hangUp();
  await gateway.isIdle();
});

test('JsSIP cancels, and the 200 that crosses it is hung up; then it gets a 486', async (t) => {
  const { gateway, phone, trunk, rtp } = await setUp(t, jsSip());
  const invite = await cancelWhileItRings(phone, trunk);
  await trunk.answer(invite, rtp);
  await trunk.accepts('BYE');
  await phone.dial('9002');
  trunk.reply(await trunk.gets('INVITE'), 486);
  await phone.endsWith(486);
  await gateway.isIdle();
});

test('a JsSIP page that closes takes its call and its contact with it', async (t) => {
  const { gateway, phone, trunk, rtp } = await callTrunk(t, jsSip());
  await phone.page.close();
  await trunk.accepts('BYE');
  assert.equal((await trunk.dialog('alice').request('INVITE', { sdp: rtp.sdp() }).final()).status, 480);
  await gateway.isIdle();
});
