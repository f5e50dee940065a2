// The first five minutes and the phone page, driven as a person would. SCREENSHOTS=DIR keeps a picture of each state.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { hearEachOther, hears, hearsNothing } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { BROWSERS, ORIGIN, launch, openTab } from './support/browser.js';
import { PASSWORD, startGateway } from './support/gateway.js';
import { openPage, usePage } from './support/page.js';
import { cleanUp } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { SipPeer } from './support/sip.js';

for (const browser of BROWSERS) {
  test(`the demo's link reaches echo in ${browser}`, async (t) => {
    const gateway = await startGateway(t, {}, { demo: true });
    const [link] = await gateway.prints(/http:\S+password=\w+/);
    const tab = usePage(await openTab(t, browser, link));
    await tab.shows('Online as web');
    assert.equal(await tab.run('location.hash'), '');
    await tab.dial('echo');
    await tab.shows('early media');
    await hears(tab, 440, { loudness: 0.3 });
    await tab.shows('Connected');
    await hears(tab, tab.hertz);
    await tab.press('Hang up');
    await gateway.isIdle();
  });
}

test("the demo's softphone account reaches echo, and its passwords are new at each start", async (t) => {
  const passwords = [];
  for (const start of [1, 2]) {
    await t.test(`start ${start}`, async (inner) => {
      const [, password] = await (await startGateway(inner, {}, { demo: true })).prints(/password +(\w+)/);
      passwords.push(password);
      if (start === 2) return;
      const baresip = await startBaresip(inner, { user: 'phone', password, domain: '127.0.0.1' });
      baresip.dial('echo');
      await hears(baresip, baresip.hertz);
    });
  }
  assert.notEqual(passwords[0], passwords[1]);
});

test('logging in, and failures, in plain words', async (t) => {
  await startGateway(t);
  const [tab, trunk] = [usePage(await openTab(t, 'chromium', ORIGIN)), await SipPeer.open(t, 5070)];
  await tab.page.setViewport({ width: 360, height: 640 });
  await tab.type('User', 'alice');
  await tab.type('Password', 'wrong\n');
  await tab.shows('Cannot log in: wrong user name or password.');
  await tab.screenshot('login');
  await tab.run("document.getElementById('password').value = ''");
  await tab.type('Password', `${PASSWORD}\n`);
  for (const [number, words] of [['1234', 'There is no such number.'], ['bob', 'That user is not logged in anywhere.']]) {
    await tab.dial(number);
    await tab.shows(`${number}: ${words}`);
  }
  await tab.dial('9001');
  trunk.reply(await trunk.gets('INVITE'), 486);
  await tab.shows('9001: The line is busy.');
  await tab.screenshot('failure');
  await tab.press('Log out');
  await tab.shows('Password');
});

test('a refused microphone is explained, and nobody is called', async (t) => {
  await startGateway(t);
  const [browser, trunk] = [await launch('chromium', { grantsMicrophone: false }), await SipPeer.open(t, 5070)];
  cleanUp(t, () => browser.close());
  const tab = await openPage(t, browser);
  await tab.dial('9001');
  await tab.shows('The microphone is blocked.');
  await tab.screenshot('microphone');
  assert.deepEqual(trunk.requests(), []);
});

test('a working day: answer by keyboard, mute, keys, call waiting, transfer, redial', async (t) => {
  const gateway = await startGateway(t);
  const [tab, trunk, backup] = [await openPage(t, 'chromium'), await SipPeer.open(t, 5070), await SipPeer.open(t, 5072)];
  const [first, second] = [await Rtp.open(t, { hertz: 450 }), await Rtp.open(t, { hertz: 900 })];
  await tab.page.setViewport({ width: 360, height: 740 });

  const dialog = trunk.dialog('alice');
  dialog.identity.From = `"<b>Front</b> desk" ${dialog.identity.From}`;
  const invite = dialog.request('INVITE', { sdp: first.sdp() });
  await tab.shows('<b>Front</b> desk (5551000)');
  await tab.screenshot('incoming');
  await tab.page.keyboard.press('Enter');
  first.play((await invite.final()).body);
  await hearEachOther(tab, first);
  await tab.shows('Quality: ');
  await tab.sees("document.querySelector('meter').value > 0.2", true);
  await tab.press('Mute');
  await hearsNothing(first);
  await tab.press('Unmute');
  await tab.press('7');
  await first.getsKeys('7');

  const waiting = backup.dialog('alice', '5552000').request('INVITE', { sdp: second.sdp() });
  await tab.shows('5552000');
  await tab.screenshot('waiting');
  await Promise.all([tab.press('Answer'), trunk.accepts('INVITE', { sdp: first.sdp({ direction: 'recvonly' }) })]);
  second.play((await waiting.final()).body);
  await tab.shows('On hold');
  await hearEachOther(tab, second);
  await tab.press('Transfer');
  await tab.screenshot('transfer');
  assert.ok(await tab.run('document.documentElement.scrollWidth <= innerWidth'), 'the page is wider than a phone');
  const unnamed = (node) => (/button|textbox|combobox|meter/.test(node.role) && !node.name ? [node] : (node.children ?? []).flatMap(unnamed));
  assert.deepEqual(unnamed(await tab.page.accessibility.snapshot()), []);

  await Promise.all([tab.press('Join with 5551000'), trunk.accepts('INVITE', { sdp: first.sdp() })]);
  await hearEachOther(first, second);
  await Promise.all([dialog.bye(), backup.accepts('BYE')]);
  await gateway.isIdle();
  await tab.shows('Recent calls');
  await tab.page.click('#recent button');
  await tab.shows('There is no such number.');
});

test('another microphone can be chosen during a call', async (t) => {
  await startGateway(t);
  const [tab, trunk, rtp] = [await openPage(t, 'chromium'), await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
  await tab.page.setViewport({ width: 420, height: 640 });
  await tab.dial('9 (001)');
  await trunk.answer(await trunk.gets('INVITE'), rtp);
  await tab.shows('Quality: ');
  await tab.screenshot('call');
  await tab.page.click('summary');
  await tab.sees("document.getElementById('microphone').options.length > 2", true);
  const device = await tab.run("document.getElementById('microphone').options[2].value");
  await tab.page.select('#microphone', device);
  await tab.sees('requested.at(-1).audio.deviceId?.exact', device);
  rtp.packets = [];
  await hearEachOther(tab, rtp);
});
