import { once } from 'node:events';

import WebSocket from 'ws';

import { PASSWORD } from './gateway.js';
import { cleanUp } from './programs.js';
import { Inbox } from './wait.js';

/** A bare JSEP socket, for what the client library would never send. */
export async function openSocket(t, { url = 'ws://127.0.0.1:8080/jsep', ...options } = {}) {
  const socket = new WebSocket(url, 'ringbridge.v1', options);
  const inbox = new Inbox();
  socket.on('message', (data) => inbox.push(JSON.parse(data)));
  await once(socket, 'open');
  socket.on('error', () => {});
  cleanUp(t, () => socket.terminate());
  const client = {
    socket,
    inbox,
    send: (message) => socket.send(typeof message === 'string' ? message : JSON.stringify(message)),
    gets: (type) => inbox.take(type, (message) => message.type === type),
    logIn(user = 'alice', password = PASSWORD) {
      client.send({ type: 'hello', user, password });
      return inbox.take('welcome or error', ({ type }) => type === 'welcome' || type === 'error');
    },
  };
  return client;
}

/** A browser's offer that will never connect, for tests of signalling alone. */
export const OFFER = [
  'v=0', 'o=- 1 1 IN IP4 0.0.0.0', 's=-', 't=0 0', 'a=group:BUNDLE 0', 'm=audio 9 UDP/TLS/RTP/SAVPF 0', 'c=IN IP4 0.0.0.0', 'a=mid:0', 'a=sendrecv', 'a=rtcp-mux',
  'a=ice-ufrag:test', 'a=ice-pwd:0123456789012345678901', `a=fingerprint:sha-256 ${Array(32).fill('AB').join(':')}`, 'a=setup:actpass', '',
].join('\r\n');
