import { Call } from './call.js';
import { Connection } from './connection.js';
import { Emitter } from './emitter.js';
import { PhoneError, explainDevice } from './errors.js';

/**
 * @import { DialOptions } from './call.js'
 * @import { ConnectionState, Credentials, Message, Welcome } from './connection.js'
 * @typedef {object} PhoneSettings
 * @property {string} [url] the JSEP socket; by default on the host that served this library
 * @property {boolean} [warmup] connect media while a call rings; on by default
 * @property {Storage} [storage] `sessionStorage`, to take calls up again after a reload
 * @property {MediaTrackConstraints} [audio] for the microphone
 * @property {MediaTrackConstraints} [video] for the camera
 * @property {RTCConfiguration} [configuration] for each peer connection
 * @typedef {Credentials & PhoneSettings} PhoneOptions
 */

const SESSION_KEY = 'ringbridge.session';

/**
 * A login at the gateway, with any number of calls.
 * @extends {Emitter<{incoming: Call, restored: Call, state: ConnectionState, error: PhoneError}>}
 */
export class Phone extends Emitter {
  /** The name that the gateway knows us by. */
  user = '';
  /** @type {Map<string, Call>} */
  #calls = new Map();
  #connection;
  #options;
  /** @type {RTCIceServer[]} */
  #iceServers = [];
  /** @type {string | undefined} */
  #microphoneId;
  /** @type {string | undefined} */
  #cameraId;
  #speakerId = '';
  #onNetworkChange = () => this.#connection.probe(500);

  /** @param {PhoneOptions} options */
  constructor(options) {
    super();
    this.#options = options;
    const url = options.url ?? new URL('/jsep', import.meta.url).href.replace(/^http/, 'ws');
    this.#connection = new Connection(url, options, JSON.parse(options.storage?.getItem(SESSION_KEY) ?? '{}'));
    this.#connection.on('welcome', (welcome) => this.#handleWelcome(welcome));
    this.#connection.on('message', (message) => this.#handleMessage(message));
    this.#connection.on('error', (error) => this.emit('error', error));
    this.#connection.on('state', (state) => {
      if (state === 'closed') this.#loseCalls(this.calls);
      this.emit('state', state);
    });
    addEventListener('online', this.#onNetworkChange);
  }

  /** @returns {ConnectionState} */
  get state() {
    return this.#connection.state;
  }

  /** @returns {Call[]} */
  get calls() {
    return [...this.#calls.values()];
  }

  /** Logs in. From then on the phone reconnects by itself. */
  async connect() {
    try {
      await this.#connection.open().catch((error) => (error.code === 'draining' ? this.#connection.open() : Promise.reject(error)));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /**
   * Returns at once. A failure ends the call, with the reason in `ending`.
   * @param {string} to a user or a number, as a person would type it
   * @param {DialOptions} [options]
   * @returns {Call}
   */
  call(to, options = {}) {
    if (this.state === 'connecting' || this.state === 'closed') throw new PhoneError('connection', 'The phone is not logged in.');
    const call = this.#add(`out-${crypto.getRandomValues(new Uint32Array(2)).join('-')}`, 'outgoing', to);
    call.dial(options);
    return call;
  }

  /** Also for the calls in progress. @param {string} deviceId from `enumerateDevices` */
  async useMicrophone(deviceId) {
    this.#microphoneId = deviceId || undefined;
    await Promise.all(this.calls.map((call) => call.replaceMicrophone(true)));
  }

  /** Also for the calls in progress. @param {string} deviceId from `enumerateDevices` */
  async useSpeaker(deviceId) {
    await Promise.all(this.calls.map((call) => call.audio.setSinkId(deviceId)));
    this.#speakerId = deviceId;
  }

  /** For the next time that a camera is turned on. @param {string} deviceId from `enumerateDevices` */
  useCamera(deviceId) {
    this.#cameraId = deviceId || undefined;
  }

  /** Hangs up every call and logs out. */
  close() {
    this.calls.forEach((call) => call.hangup());
    this.#options.storage?.removeItem(SESSION_KEY);
    removeEventListener('online', this.#onNetworkChange);
    this.#connection.close();
  }

  /**
   * @param {string} id
   * @param {'incoming' | 'outgoing'} direction
   * @param {string} peer
   */
  #add(id, direction, peer) {
    const call = new Call(id, direction, peer, {
      connection: this.#connection,
      configuration: { iceServers: this.#iceServers, ...this.#options.configuration },
      warmup: this.#options.warmup ?? true,
      openMicrophone: () => this.#open('audio', this.#microphoneId),
      openCamera: () => this.#open('video', this.#cameraId),
    });
    // A speaker that has gone leaves the default one.
    if (this.#speakerId) call.audio.setSinkId(this.#speakerId).catch(() => {});
    this.#calls.set(id, call);
    call.on('change', () => call.state === 'ended' && this.#calls.delete(id));
    return call;
  }

  /**
   * @param {'audio' | 'video'} kind
   * @param {string | undefined} id
   */
  async #open(kind, id) {
    try {
      const stream = await navigator.mediaDevices.getUserMedia({ [kind]: { deviceId: id && { exact: id }, ...this.#options[kind] } });
      return stream.getTracks()[0];
    } catch (error) {
      throw explainDevice(kind === 'audio' ? 'microphone' : 'camera', error);
    }
  }

  /** @param {Welcome} welcome */
  #handleWelcome({ user, session, node, iceServers, resumed, calls = [] }) {
    const isFirst = this.state === 'connecting';
    this.user = user;
    this.#iceServers = iceServers;
    this.#options.storage?.setItem(SESSION_KEY, JSON.stringify({ session, node }));
    if (!resumed) return this.#loseCalls(this.calls.filter((call) => call.isKnownToGateway));
    // The socket may have broken because our address changed.
    if (!isFirst) return this.calls.forEach((call) => call.restartIce());
    for (const kept of calls.filter(({ state }) => state === 'active')) {
      const call = this.#add(kept.call, kept.direction, kept.peer);
      void call.takeUp(kept);
      this.emit('restored', call);
    }
  }

  /** @param {Call[]} calls */
  #loseCalls(calls) {
    calls.forEach((call) => call.end(new PhoneError('connection', 'The connection to the gateway was lost.')));
  }

  /** @param {Message} message */
  #handleMessage(message) {
    const known = this.#calls.get(message.call ?? '');
    this.#iceServers = message.iceServers ?? this.#iceServers;
    if (known) {
      known.receive(message);
    } else if (message.type === 'offer' && message.call && message.from !== undefined) {
      const call = this.#add(message.call, 'incoming', message.from);
      call.peerName = message.name;
      call.headers = message.headers ?? {};
      call.receive(message);
      this.emit('incoming', call);
    } else if (message.type === 'error' && !message.call) {
      this.emit('error', new PhoneError(message.code ?? '', `The gateway refused: ${message.message}.`));
    }
  }
}
