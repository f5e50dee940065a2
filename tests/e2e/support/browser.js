import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { after } from 'node:test';

import puppeteer from 'puppeteer-core';

import { AMPLITUDE } from './audio.js';
import { PASSWORD } from './gateway.js';
import { cleanUp } from './programs.js';
import { until } from './wait.js';

export const BROWSERS = ['chromium', 'firefox'];
export const ORIGIN = 'http://127.0.0.1:8080';
const PROBE = readFileSync(new URL('probe.js', import.meta.url), 'utf8');

export const locate = (...names) => execFileSync('sh', ['-c', names.map((name) => `command -v ${name}`).join(' || ')], { encoding: 'utf8' }).trim();

export function launch(kind, { args = [], grantsMicrophone = true, ...options } = {}) {
  if (kind === 'firefox') {
    const extraPrefsFirefox = {
      'media.navigator.streams.fake': true,
      'media.navigator.permission.disabled': true,
      'media.autoplay.default': 0,
      'media.autoplay.block-webaudio': false,
      // With no sound card, WebAudio would never start.
      'media.cubeb.force_mock_context': true,
    };
    return puppeteer.launch({ browser: 'firefox', executablePath: locate('firefox-esr', 'firefox'), extraPrefsFirefox, ...options });
  }
  const flags = ['--use-fake-device-for-media-stream', grantsMicrophone ? '--use-fake-ui-for-media-stream' : '--deny-permission-prompts', '--autoplay-policy=no-user-gesture-required', '--disable-gpu', '--disable-quic'];
  return puppeteer.launch({ executablePath: locate('chromium', 'chromium-browser'), pipe: true, args: [...flags, ...(process.getuid() === 0 ? ['--no-sandbox'] : []), ...args], ...options });
}

/** One browser of each kind serves a whole test file. */
const running = new Map();
after(() => Promise.all([...running.values()].map(async (browser) => (await browser).close())));

/** A tab whose microphone sings at `hertz`. `browser` is a kind, or a browser of the test's own. */
export async function openTab(t, browser, url, hertz = 600) {
  if (typeof browser === 'string' && !running.has(browser)) running.set(browser, launch(browser));
  const page = await (await (running.get(browser) ?? browser)).newPage();
  const errors = [];
  page.on('pageerror', (error) => errors.push(error.message));
  if (process.env.VERBOSE) page.on('console', (message) => console.log(`--- page: ${message.text()}`));
  await page.evaluateOnNewDocument(`${PROBE}; if (navigator.mediaDevices) installProbe(${hertz}, ${AMPLITUDE})`);
  await page.goto(url);
  cleanUp(t, async () => {
    if (page.isClosed()) return;
    if (process.env.VERBOSE) console.log(`--- socket\n${(await page.evaluate('heard')).join('\n')}`);
    await page.close();
    assert.deepEqual(errors, []);
  });
  return {
    page,
    hertz,
    run: (script, ...args) => page.evaluate(script, ...args),
    sound: async () => ({ rate: 16_000, samples: JSON.parse(await page.evaluate('sound()')) }),
    /** Waits until the expression has this value. */
    sees: (expression, value, limitMs) => until(`${expression} to be ${value}`, async () => !assert.deepEqual(await page.evaluate(expression), value), limitMs),
    /** What the gateway has sent on the JSEP socket. */
    messages: async () => (await page.evaluate('heard')).map((text) => JSON.parse(text)).filter(({ type }) => type !== 'pong'),
  };
}

/** A tab that is logged in through the client library. `call` is its latest call. */
export async function openPhone(t, browser, { user = 'alice', hertz, origin = ORIGIN, ...options } = {}) {
  const tab = await openTab(t, browser, `${origin}/`, hertz);
  const logIn = async (settings) => {
    const { Phone } = await import('/ringbridge.js');
    window.phone = new Phone(settings);
    window.keys = '';
    window.watch = (call) => {
      window.call = call;
      call.on('dtmf', (digit) => (window.keys += digit));
    };
    window.phone.on('incoming', window.watch);
    await window.phone.connect();
  };
  await tab.run(logIn, { user, password: PASSWORD, ...options });
  return Object.assign(tab, {
    dial: (to, settings = {}) => tab.run(`watch(phone.call(${JSON.stringify(to)}, ${JSON.stringify(settings)}))`),
    reaches: (state, limitMs) => tab.sees('window.call?.state', state, limitMs),
    hangUp: () => tab.run('call.hangup()'),
    setHeld: (held) => tab.run(`call.setHeld(${held})`),
    seesHeldByPeer: (held) => tab.sees('call.heldByPeer', held),
    press: (keys) => tab.run(`call.sendDtmf('${keys}')`),
    transfer: (to) => tab.run(`void call.transfer('${to}')`),
    async answer() {
      await tab.reaches('incoming');
      await tab.run('call.answer()');
    },
    async endsWith(status) {
      await tab.reaches('ended');
      assert.equal(await tab.run('call.ending?.status'), status);
    },
  });
}
