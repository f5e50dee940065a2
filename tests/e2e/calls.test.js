// The main job: a browser and a SIP peer call each other, and each hears the other.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

import { hearEachOther, hears } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { BROWSERS, openPhone } from './support/browser.js';
import { startGateway } from './support/gateway.js';
import { scratchDirectory, start } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { callTrunk, cancelWhileItRings, setUp } from './support/scenes.js';
import { until } from './support/wait.js';

const sipp = (t, ...args) => start(t, 'sipp', ['-i', '127.0.0.1', '-p', '5070', '-mp', '6000', '-m', '1', '-rtp_echo', '-nostdin', ...args], { cwd: scratchDirectory() });
const codecs = async (gateway) => (await gateway.calls())[0].legs.map(({ codec, transcoded }) => [codec, transcoded]);

for (const browser of BROWSERS) {
  test(`${browser} calls a trunk, and one codec runs end to end`, async (t) => {
    const { gateway, phone, trunk, rtp } = await callTrunk(t, browser);
    assert.deepEqual(await codecs(gateway), [['pcmu', false], ['pcmu', false]]);
    assert.equal(await gateway.metric('ringbridge_calls_active'), 1);
    assert.equal(await gateway.metric('ringbridge_rtp_ports_in_use'), 1);
    await phone.hangUp();
    await trunk.accepts('BYE');
    rtp.assertOneStream();
    await gateway.isIdle();
  });

  test(`a trunk calls ${browser}`, async (t) => {
    const { gateway, phone, trunk, rtp } = await setUp(t, browser);
    const dialog = trunk.dialog('alice');
    const invite = dialog.request('INVITE', { sdp: rtp.sdp() });
    assert.equal((await invite.gets(180)).body, '');
    assert.equal(await phone.run('call.peer'), '5551000');
    await phone.answer();
    rtp.play((await invite.final()).body);
    await hearEachOther(phone, rtp);
    assert.equal((await dialog.bye()).status, 200);
    await phone.endsWith(200);
    await gateway.isIdle();
  });

  test(`${browser} with only Opus talks to a trunk with only PCMA`, async (t) => {
    const { gateway, phone, trunk } = await setUp(t, browser, { media: { browser_codecs: ['opus'] } });
    const rtp = await Rtp.open(t, { hertz: 450, codec: 8 });
    await phone.dial('9001');
    const dialog = await trunk.answer(await trunk.gets('INVITE'), rtp);
    await hearEachOther(phone, rtp);
    assert.deepEqual(await codecs(gateway), [['opus', true], ['pcma', true]]);
    await dialog.bye();
    rtp.assertOneStream();
    await gateway.isIdle();
  });

  for (const warmup of [true, false]) {
    test(`${browser} hears early media before the 200, ${warmup ? 'with' : 'without'} warm-up`, async (t) => {
      const { gateway, phone, trunk, rtp } = await setUp(t, browser, {}, { warmup });
      await phone.dial('9001');
      const invite = await trunk.gets('INVITE');
      trunk.reply(invite, 183, { sdp: rtp.sdp() });
      rtp.play(invite.body);
      await hearEachOther(phone, rtp);
      await phone.reaches('early');
      const dialog = await trunk.answer(invite, rtp);
      await phone.reaches('active');
      await hearEachOther(phone, rtp);
      const [pranswer, answer] = (await phone.messages()).slice(-2);
      assert.deepEqual([pranswer.type, answer.type, answer.sdp], ['pranswer', 'answer', pranswer.sdp]);
      await dialog.bye();
      await gateway.isIdle();
    });
  }

  test(`a pranswer from ${browser} is a 183 that the trunk hears`, async (t) => {
    const { gateway, phone, trunk, rtp } = await setUp(t, browser);
    const invite = trunk.dialog('alice').request('INVITE', { sdp: rtp.sdp() });
    await phone.reaches('incoming');
    await phone.run('call.sendEarlyMedia()');
    rtp.play((await invite.gets(183)).body);
    await hearEachOther(phone, rtp);
    invite.cancel();
    assert.equal((await invite.final()).status, 487);
    await phone.endsWith(487);
    assert.equal((await phone.messages()).at(-1).type, 'rollback');
    await gateway.isIdle();
  });

  test(`${browser} and a registered baresip call each other`, async (t) => {
    const gateway = await startGateway(t);
    const [phone, baresip] = await Promise.all([openPhone(t, browser), startBaresip(t)]);
    await phone.dial('bob');
    await hearEachOther(phone, baresip);
    await phone.hangUp();
    await baresip.prints(/session closed/);
    await gateway.isIdle();

    baresip.dial('alice');
    await phone.answer();
    await hearEachOther(phone, baresip);
    baresip.command('hangup');
    await phone.endsWith(200);
    await gateway.isIdle();
  });

  test(`${browser} calls SIPp, which echoes before and after it answers`, async (t) => {
    const gateway = await startGateway(t);
    const phone = await openPhone(t, browser);
    const trunk = sipp(t, '-sf', fileURLToPath(new URL('sipp/answer.xml', import.meta.url)), '-d', '3000');
    await phone.dial('9001');
    await phone.reaches('early');
    await hears(phone, phone.hertz);
    await phone.reaches('active');
    await hears(phone, phone.hertz);
    await phone.hangUp();
    assert.equal(await trunk.exited, 0, trunk.output);
    await gateway.isIdle();
  });
}

test("SIPp's stock caller reaches a browser", async (t) => {
  const gateway = await startGateway(t);
  const phone = await openPhone(t, 'chromium');
  const trunk = sipp(t, '-sn', 'uac', '-s', 'alice', '-d', '3000', '127.0.0.1:5060');
  await phone.answer();
  await hears(phone, phone.hertz);
  assert.equal(await trunk.exited, 0, trunk.output);
  await phone.endsWith(200);
  await gateway.isIdle();
});

test('two browsers call each other', async (t) => {
  const gateway = await startGateway(t, { media: { workers: 4 } });
  const alice = await openPhone(t, 'chromium');
  const bob = await openPhone(t, 'firefox', { user: 'bob', hertz: 900 });
  await alice.dial('bob');
  await alice.reaches('ringing');
  await bob.answer();
  await hearEachOther(alice, bob);
  assert.deepEqual(await codecs(gateway), [['opus', false], ['opus', false]]);
  await bob.hangUp();
  await gateway.isIdle();
});

for (const [codec, browserCodec, transcoded] of [['opus', 'opus', false], ['opus', 'pcma', true], ['G722', 'opus', true], ['G722', 'pcmu', true]]) {
  test(`baresip with ${codec} talks to a browser with ${browserCodec}`, async (t) => {
    const gateway = await startGateway(t, { media: { browser_codecs: [browserCodec] } });
    const [phone, baresip] = await Promise.all([openPhone(t, 'chromium'), startBaresip(t, { codec })]);
    await phone.dial('bob');
    await hearEachOther(phone, baresip);
    assert.deepEqual(await codecs(gateway), [[browserCodec, transcoded], [codec.toLowerCase(), transcoded]]);
  });
}

test('hanging up while it rings sends CANCEL', async (t) => {
  const { gateway, phone, trunk } = await setUp(t, 'chromium');
  const invite = await cancelWhileItRings(phone, trunk);
  trunk.reply(invite, 487);
  await trunk.gets('ACK');
  await gateway.isIdle();
});

test('a 486 is acknowledged and reaches the page as a rollback', async (t) => {
  const { gateway, phone, trunk } = await setUp(t, 'firefox');
  await phone.dial('9001');
  trunk.reply(await trunk.gets('INVITE'), 486);
  await trunk.gets('ACK');
  await phone.endsWith(486);
  assert.equal(await phone.run('call.ending.message'), 'The line is busy.');
  assert.equal((await phone.messages()).at(-1).type, 'rollback');
  await gateway.isIdle();
});

test('a lost INVITE is sent again', async (t) => {
  const { gateway, phone, trunk, rtp } = await setUp(t, 'chromium');
  await phone.dial('9001');
  const invite = await trunk.gets('INVITE');
  await until('a retransmission', () => invite.repeats > 0);
  const dialog = await trunk.answer(invite, rtp);
  await hearEachOther(phone, rtp);
  await dialog.bye();
  await gateway.isIdle();
});

test('a lost 200 is sent again', async (t) => {
  const { gateway, phone, trunk, rtp } = await setUp(t, 'chromium');
  const dialog = trunk.dialog('alice');
  const invite = dialog.request('INVITE', { sdp: rtp.sdp() });
  await phone.answer();
  await until('a retransmission', () => trunk.inbox.all.some(({ status, repeats }) => status === 200 && repeats > 0));
  rtp.play((await invite.final()).body);
  await hearEachOther(phone, rtp);
  await dialog.bye();
  await gateway.isIdle();
});
