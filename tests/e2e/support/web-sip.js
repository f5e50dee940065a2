// JsSIP and SIP.js as they come from npm, behind the same handles as our own client.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';

import { buildSync } from 'esbuild';

import { openTab } from './browser.js';
import { PASSWORD } from './gateway.js';
import { cleanUp } from './programs.js';

const bundle = (contents) => buildSync({ stdin: { contents, resolveDir: import.meta.dirname }, bundle: true, write: false }).outputFiles[0].text;

/** An existing site: it is not served by the gateway. */
async function openSite(t, browser, script) {
  const server = createServer((_, response) => response.setHeader('Content-Type', 'text/html; charset=utf-8').end(`<script>${script}</script>`));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cleanUp(t, () => server.close().closeAllConnections());
  const tab = await openTab(t, browser, `http://127.0.0.1:${server.address().port}/`);
  return Object.assign(tab, {
    dial: (to) => tab.run(`dial('sip:${to}@gw.test')`),
    reaches: (state) => tab.sees('window.state', state),
    async endsWith(status) {
      await tab.reaches('ended');
      if (status >= 300) assert.equal(await tab.run('window.failure'), status);
    },
  });
}

export const jsSip = (browser = 'chromium', url = 'ws://127.0.0.1:8080/sip') => async (t) => {
  const tab = await openSite(t, browser, bundle("window.JsSIP = require('jssip')"));
  await tab.run((password, server) => {
    const agent = new window.JsSIP.UA({ sockets: [new window.JsSIP.WebSocketInterface(server)], uri: 'sip:alice@gw.test', password });
    const listen = (connection) => {
      const onTrack = ({ track }) => Object.assign(new Audio(), { srcObject: new MediaStream([track]) }).play();
      connection.addEventListener('track', onTrack, { once: true });
    };
    window.keys = '';
    agent.on('registered', () => (window.state = 'registered'));
    agent.on('newRTCSession', ({ session, originator }) => {
      window.session = session;
      window.state = originator === 'remote' ? 'incoming' : 'calling';
      if (session.connection) listen(session.connection);
      session.on('peerconnection', ({ peerconnection }) => listen(peerconnection));
      session.on('progress', ({ response }) => response && (window.state = response.body ? 'early' : 'ringing'));
      session.on('confirmed', () => (window.state = 'active'));
      session.on('newDTMF', (event) => event.originator === 'remote' && (window.keys += event.dtmf.tone));
      for (const event of ['ended', 'failed']) session.on(event, ({ message }) => Object.assign(window, { state: 'ended', failure: message?.status_code }));
    });
    window.dial = (uri) => void agent.call(uri, { mediaConstraints: { audio: true } });
    agent.start();
  }, PASSWORD, url);
  await tab.reaches('registered');
  return Object.assign(tab, {
    async answer() {
      await tab.reaches('incoming');
      await tab.run('session.answer({ mediaConstraints: { audio: true } })');
    },
    hangUp: () => tab.run('session.terminate()'),
    setHeld: (held) => tab.run(`new Promise((done) => { session.${held ? 'hold' : 'unhold'}({}, done); })`),
    seesHeldByPeer: (held) => tab.sees('session.isOnHold().remote', held),
    press: (keys) => tab.run(`session.sendDTMF('${keys}', { interToneGap: 80 })`),
    transfer: (to) => tab.run(`void session.refer('sip:${to}@gw.test')`),
  });
};

export const sipJs = (browser = 'chromium') => async (t) => {
  const tab = await openSite(t, browser, bundle("window.SimpleUser = require('sip.js').Web.SimpleUser"));
  await tab.run(async (password) => {
    const enters = (state) => () => (window.state = state);
    const user = new window.SimpleUser('ws://127.0.0.1:8080/sip', {
      aor: 'sip:alice@gw.test',
      media: { remote: { audio: (window.speaker = new Audio()) } },
      userAgentOptions: { authorizationPassword: password, logLevel: 'warn', sessionDescriptionHandlerFactoryOptions: { peerConnectionConfiguration: { iceServers: [] } } },
      delegate: { onRegistered: enters('registered'), onCallReceived: enters('incoming'), onCallAnswered: enters('active'), onCallHangup: enters('ended'), onCallHold: (held) => (window.held = held) },
    });
    Object.assign(window, { user, dial: (uri) => user.call(uri, { earlyMedia: true }) });
    await user.connect();
    await user.register();
  }, PASSWORD);
  await tab.reaches('registered');
  return Object.assign(tab, {
    async answer() {
      await tab.reaches('incoming');
      await tab.run('user.answer()');
    },
    hangUp: () => tab.run('user.hangup()'),
    async setHeld(held) {
      await tab.run(held ? 'user.hold()' : 'user.unhold()');
      await tab.sees('window.held', held);
    },
    press: (keys) => tab.run(async (tones) => {
      for (const tone of tones) await window.user.sendDTMF(tone);
    }, keys),
  });
};
