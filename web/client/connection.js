import { Emitter } from './emitter.js';
import { PhoneError } from './errors.js';

/**
 * @typedef {{user?: string, password?: string, token?: string | (() => Promise<string>)}} Credentials
 *   A function gives a fresh token for each reconnection.
 * @typedef {{call: string, peer: string, direction: 'incoming' | 'outgoing', state: string, held: boolean, video: boolean}} KeptCall
 * @typedef {object} Message
 * @property {string} type
 * @property {number} [seq]
 * @property {number} [ack]
 * @property {string} [call]
 * @property {string} [sdp]
 * @property {boolean} [warmup]
 * @property {string} [from]
 * @property {string} [name]
 * @property {Record<string, string>} [headers]
 * @property {number} [status]
 * @property {string} [reason]
 * @property {string} [cause]
 * @property {string} [digits]
 * @property {string} [code]
 * @property {string} [message]
 * @property {RTCIceServer[]} [iceServers]
 * @typedef {{user: string, session: string, node?: string, iceServers: RTCIceServer[], resumed?: boolean, ack?: number, seq?: number, calls?: KeptCall[]}} Welcome
 * @typedef {'connecting' | 'online' | 'reconnecting' | 'closed'} ConnectionState
 */

const LOGIN_PATIENCE_MS = 4000;
const LONGEST_RETRY_MS = 5000;
const PING_INTERVAL_MS = 5000;
const PONG_PATIENCE_MS = 3000;

/**
 * The socket. It logs in, and after a break it resumes the session, so that no message is lost or
 * delivered twice.
 * @extends {Emitter<{state: ConnectionState, welcome: Welcome, message: Message, error: PhoneError}>}
 */
export class Connection extends Emitter {
  /** @type {ConnectionState} */
  state = 'connecting';
  #url;
  #credentials;
  /** @type {WebSocket | undefined} */
  #socket;
  #session;
  /** In a cluster, the node that has the session. */
  #node;
  /** @type {number | undefined} */
  #lastReceived;
  #lastSent = 0;
  /** @type {{seq: number}[]} */
  #unacknowledged = [];
  /** @type {number | undefined} */
  #pongTimer;
  #pingTimer = setInterval(() => this.probe(), PING_INTERVAL_MS);

  /**
   * @param {string} url
   * @param {Credentials} credentials
   * @param {{session?: string, node?: string}} kept what an earlier page left behind
   */
  constructor(url, credentials, { session, node }) {
    super();
    this.#url = url;
    this.#credentials = credentials;
    this.#session = session;
    this.#node = node;
  }

  /** @returns {Promise<void>} */
  async open() {
    const { user, password, token } = this.#credentials;
    const hello = { type: 'hello', user, password, token: typeof token === 'function' ? await token() : token };
    const url = new URL(this.#url, location.href);
    if (this.#node) url.searchParams.set('node', this.#node);
    const socket = new WebSocket(url, 'ringbridge.v1');
    return new Promise((resolve, reject) => {
      const fail = (error = new PhoneError('connection', 'The gateway cannot be reached.')) => {
        clearTimeout(timer);
        socket.onclose = socket.onmessage = null;
        socket.close();
        reject(error);
      };
      const timer = setTimeout(fail, LOGIN_PATIENCE_MS);
      socket.onopen = () => socket.send(JSON.stringify({ ...hello, ...this.#resumption }));
      socket.onclose = () => fail();
      socket.onmessage = ({ data }) => {
        const reply = JSON.parse(data);
        if (reply.code === 'draining') this.#node = undefined;
        if (reply.type !== 'welcome' || this.state === 'closed') {
          return fail(new PhoneError(reply.code, `Cannot log in: ${reply.message}.`));
        }
        clearTimeout(timer);
        this.#adopt(socket, reply);
        resolve();
      };
    });
  }

  get #resumption() {
    return { session: this.#session, ack: this.#lastReceived, reload: this.#lastReceived === undefined };
  }

  /**
   * @param {WebSocket} socket
   * @param {Welcome} welcome
   */
  #adopt(socket, welcome) {
    const goesOn = welcome.resumed && this.#lastReceived !== undefined;
    if (!goesOn) {
      this.#unacknowledged = [];
      this.#lastSent = welcome.ack ?? 0;
      this.#lastReceived = welcome.seq ?? 0;
    }
    this.#socket = socket;
    this.#session = welcome.session;
    this.#node = welcome.node;
    socket.onclose = () => this.#reconnect();
    socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    this.#forgetUpTo(welcome.ack);
    this.#unacknowledged.forEach((message) => this.#transmit(message));
    this.emit('welcome', welcome);
    this.#setState('online');
  }

  /** @param {Message} message */
  #receive(message) {
    clearTimeout(this.#pongTimer);
    this.#pongTimer = undefined;
    this.#forgetUpTo(message.ack);
    this.#lastReceived = message.seq ?? this.#lastReceived;
    this.emit('message', message);
  }

  #forgetUpTo(ack = 0) {
    this.#unacknowledged = this.#unacknowledged.filter(({ seq }) => seq > ack);
  }

  /** @param {object} message */
  #transmit(message) {
    if (this.#socket?.readyState === WebSocket.OPEN) {
      this.#socket.send(JSON.stringify({ ...message, ack: this.#lastReceived }));
    }
  }

  /** @param {object} message */
  send(message) {
    const numbered = { ...message, seq: ++this.#lastSent };
    this.#unacknowledged.push(numbered);
    this.#transmit(numbered);
  }

  /** Waits out a reconnection, which may end in a new session. @returns {Promise<void>} */
  settled() {
    return new Promise((resolve) => {
      if (this.state !== 'reconnecting') return resolve();
      const stop = this.on('state', (state) => state !== 'reconnecting' && resolve(stop()));
    });
  }

  /** Makes sure that the socket lives: after a network change it can look open for minutes. */
  probe(patienceMs = PONG_PATIENCE_MS) {
    if (this.state !== 'online') return;
    this.#transmit({ type: 'ping' });
    if (patienceMs < PONG_PATIENCE_MS || this.#pongTimer === undefined) {
      clearTimeout(this.#pongTimer);
      this.#pongTimer = setTimeout(() => this.#reconnect(), patienceMs);
    }
  }

  #dropSocket() {
    clearTimeout(this.#pongTimer);
    this.#pongTimer = undefined;
    if (this.#socket) this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket?.close();
    this.#socket = undefined;
  }

  async #reconnect() {
    this.#dropSocket();
    this.#setState('reconnecting');
    for (let wait = 250; this.state === 'reconnecting'; wait = Math.min(wait * 1.5, LONGEST_RETRY_MS)) {
      try {
        await this.open();
      } catch (error) {
        if (error instanceof PhoneError && error.code === 'unauthorized') {
          this.emit('error', error);
          return this.close();
        }
        await new Promise((resolve) => setTimeout(resolve, wait * (0.5 + Math.random() / 2)));
      }
    }
  }

  close() {
    clearInterval(this.#pingTimer);
    this.#dropSocket();
    this.#setState('closed');
  }

  /** @param {ConnectionState} state */
  #setState(state) {
    this.state = state;
    this.emit('state', state);
  }
}
