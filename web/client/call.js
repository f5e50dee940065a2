import { Emitter } from './emitter.js';
import { PhoneError, explainEnding } from './errors.js';
import { Negotiation } from './negotiation.js';
import { measure } from './quality.js';

/**
 * @import { CallQuality } from './quality.js'
 * @import { Connection, KeptCall, Message } from './connection.js'
 * @import { Change } from './negotiation.js'
 * @typedef {{headers?: Record<string, string>, anonymous?: boolean, video?: boolean}} DialOptions
 * @typedef {'calling' | 'incoming' | 'ringing' | 'early' | 'active' | 'ended'} CallState
 * @typedef {object} Surroundings what a call needs from its phone
 * @property {Connection} connection
 * @property {RTCConfiguration} configuration
 * @property {boolean} warmup
 * @property {() => Promise<MediaStreamTrack>} openMicrophone
 * @property {() => Promise<MediaStreamTrack>} openCamera
 */

const GLARE_ATTEMPTS = 4;

/**
 * One call. Get it from `Phone.call` or from the phone's `incoming` event.
 * @extends {Emitter<{change: Call, dtmf: string, ended: PhoneError | null}>}
 */
export class Call extends Emitter {
  /** @type {CallState} */
  state;
  /** The caller's display name, if there is one. @type {string | undefined} */
  peerName;
  /** Those of the other side's SIP headers that the gateway passes on. @type {Record<string, string>} */
  headers = {};
  /** We have put the call on hold. */
  held = false;
  /** The other side has. */
  heldByPeer = false;
  muted = false;
  /** Why it ended, unless this side hung up. @type {PhoneError | null} */
  ending = null;
  /** Plays the other side. */
  audio = new Audio();
  /** Shows the other side while `hasVideo`. Put it in the page. */
  video = Object.assign(document.createElement('video'), { autoplay: true, muted: true, playsInline: true });

  #surroundings;
  #negotiation;
  /** @type {MediaStreamTrack | undefined} */
  #microphone;
  /** @type {MediaStreamTrack | null} */
  #camera = null;
  /** Descriptions are applied one at a time, in the order that they came. @type {Promise<unknown>} */
  #turn = Promise.resolve();
  /** Our changes wait for each other's outcome. @type {Promise<unknown>} */
  #changes = Promise.resolve();
  /** @type {((outcome: PhoneError | null) => void) | undefined} */
  #settleOffer;
  /** @type {((outcome: PhoneError | null) => void) | undefined} */
  #settleTransfer;
  #localAnswer = '';
  /** @internal */
  isKnownToGateway;

  /**
   * @internal
   * @param {string} id
   * @param {'incoming' | 'outgoing'} direction
   * @param {string} peer the number or user at the other end
   * @param {Surroundings} surroundings
   */
  constructor(id, direction, peer, surroundings) {
    super();
    /** @readonly */ this.id = id;
    /** @readonly */ this.direction = direction;
    /** @readonly */ this.peer = peer;
    this.state = direction === 'incoming' ? 'incoming' : 'calling';
    this.isKnownToGateway = direction === 'incoming';
    this.#surroundings = surroundings;
    this.#negotiation = new Negotiation(surroundings.configuration);
    this.peerConnection.addEventListener('iceconnectionstatechange', () => this.#watchIce());
  }

  /** For statistics. Changing it behind the call's back breaks the call. */
  get peerConnection() {
    return this.#negotiation.connection;
  }

  /** Video is agreed, or an incoming call offers it. */
  get hasVideo() {
    return this.state !== 'ended' && this.#negotiation.remotePicture !== undefined;
  }

  get isCameraOn() {
    return this.#camera !== null;
  }

  /**
   * Takes an incoming call. If a device is refused it rejects, and the call rings on. The caller's
   * video is shown in any case; `video` turns our camera on.
   * @param {{headers?: Record<string, string>, video?: boolean}} [options]
   */
  async answer({ headers, video } = {}) {
    await this.#inTurn(async () => (video && this.hasVideo ? this.#useCamera(true) : undefined));
    await this.#respond({ type: 'answer', headers }, 'active');
  }

  /** Lets the caller hear the microphone before the call is answered. */
  async sendEarlyMedia() {
    await this.#respond({ type: 'pranswer' }, 'early');
  }

  /** Hangs up, cancels or declines, as the state calls for. @param {number} [status] for a declined call */
  hangup(status) {
    if (this.isKnownToGateway) this.#send({ type: 'hangup', status });
    this.end(null);
  }

  /** @param {boolean} muted */
  setMuted(muted) {
    this.muted = muted;
    this.#update();
  }

  /** Rejects if the other side refuses, and the call then goes on as it was. @param {boolean} held */
  async setHeld(held) {
    await this.#change({ direction: held ? 'sendonly' : 'sendrecv' });
    this.held = held;
    this.#update();
  }

  /** Adds video to a call that has none, and then rejects if the other side cannot take it. @param {boolean} isOn */
  async setCamera(isOn) {
    await this.#inTurn(() => this.#useCamera(isOn));
    if (!isOn || this.hasVideo) return;
    const failure = await this.#change({ video: true }).catch((/** @type {Error} */ error) => error);
    if (this.hasVideo) return;
    await this.#inTurn(() => this.#useCamera(false));
    throw failure ?? new PhoneError('video', 'The other side cannot take video.');
  }

  /** Ends video in both directions. The call goes on. */
  async removeVideo() {
    await this.#inTurn(() => this.#useCamera(false));
    await this.#change({ video: false });
  }

  /** @param {boolean} isOn */
  async #useCamera(isOn) {
    const track = isOn ? (this.#camera ?? (await this.#surroundings.openCamera())) : null;
    if (!isOn) this.#camera?.stop();
    if (this.state === 'ended') return track?.stop();
    this.#camera = track;
    this.#update();
    await this.#negotiation.setCamera(track);
  }

  /** @param {string} digits of 0-9, *, # and A-D */
  sendDtmf(digits) {
    if (!/^[0-9*#A-D]{1,64}$/i.test(digits)) throw new PhoneError('bad-message', 'Keys are 0-9, *, # and A-D.');
    this.#send({ type: 'dtmf', digits });
  }

  /**
   * Resolves when the target has answered. If it rejects, the call goes on.
   * @param {string | Call} target a number, or another call whose party is to take our place
   * @returns {Promise<void>}
   */
  transfer(target) {
    if (this.state !== 'active' || this.#settleTransfer) {
      return Promise.reject(new PhoneError('wrong-state', 'The call cannot be transferred now.'));
    }
    this.#send({ type: 'transfer', ...(typeof target === 'string' ? { to: target } : { replaces: target.id }) });
    return new Promise((resolve, reject) => {
      this.#settleTransfer = (failure) => {
        this.#settleTransfer = undefined;
        return failure ? reject(failure) : resolve();
      };
    });
  }

  /** @returns {Promise<CallQuality>} */
  measure() {
    return measure(this.peerConnection);
  }

  /** @internal @param {DialOptions} options */
  dial({ headers, anonymous, video }) {
    this.#inTurnOrEnd(async () => {
      await this.replaceMicrophone();
      if (video) await this.#useCamera(true);
      const sdp = await this.#negotiation.offer({ video });
      await this.#surroundings.connection.settled();
      this.#send({ type: 'offer', to: this.peer, sdp, warmup: this.#surroundings.warmup, headers, anonymous });
      this.isKnownToGateway = true;
    });
  }

  /** @internal Takes up, on this new peer connection, a call that an earlier page left. The camera stays off. @param {KeptCall} kept */
  async takeUp({ held, video }) {
    this.state = 'active';
    this.held = held;
    this.isKnownToGateway = true;
    try {
      await this.#inTurn(() => this.replaceMicrophone());
      await this.#change({ direction: held ? 'sendonly' : 'sendrecv', video });
    } catch (error) {
      this.#fail(error);
    }
  }

  /** @internal Finds a new path after the network has changed. */
  restartIce() {
    // If it fails, so does the old path, which ends the call.
    if (this.state === 'active') this.#change({ iceRestart: true }).catch(() => {});
  }

  /** @internal @param {boolean} [onlyIfOpen] */
  async replaceMicrophone(onlyIfOpen = false) {
    if (onlyIfOpen && !this.#microphone) return;
    const track = await this.#surroundings.openMicrophone();
    this.#microphone?.stop();
    this.#microphone = track;
    if (this.state === 'ended') return track.stop();
    this.#update();
    await this.#negotiation.setMicrophone(track);
  }

  /** @internal @param {Message} message */
  receive(message) {
    const isOver = message.type === 'hangup' || (message.type === 'rollback' && this.#isBeingCalled);
    // An ending waits for nothing, not even for a question about the microphone.
    if (isOver) this.end(explainEnding(message));
    else this.#inTurnOrEnd(() => this.#handle(message));
  }

  get #isBeingCalled() {
    return this.direction === 'incoming' && this.state !== 'active';
  }

  /** @param {Message} message */
  async #handle(message) {
    const { type, sdp = '' } = message;
    if (type === 'offer') {
      this.#localAnswer = await this.#negotiation.answer(sdp);
      this.heldByPeer = isHolding(sdp);
      if (this.state === 'active') {
        this.#send({ type: 'answer', sdp: this.#localAnswer });
      } else {
        this.#send({ type: 'ringing' });
        // With no track attached, this starts ICE and DTLS and sends no sound.
        if (this.#surroundings.warmup) this.#send({ type: 'pranswer', sdp: this.#localAnswer, warmup: true });
      }
    } else if (type === 'ringing' && this.state === 'calling') {
      this.state = 'ringing';
    } else if (type === 'pranswer') {
      await this.#negotiation.accept(type, sdp);
      if (!message.warmup) this.state = 'early';
    } else if (type === 'answer') {
      await this.#negotiation.accept(type, sdp);
      this.heldByPeer = isHolding(sdp);
      this.headers = message.headers ?? this.headers;
      this.state = 'active';
      this.#settleOffer?.(null);
    } else if (type === 'rollback' || type === 'error') {
      await this.#handleRefusal(message);
    } else if (type === 'dtmf') {
      this.emit('dtmf', message.digits ?? '');
    } else if (type === 'transfer') {
      this.#settleTransfer?.(message.status === 200 ? null : explainEnding(message));
    }
    const isSettled = this.state === 'active' && (type === 'offer' || type === 'answer');
    if (isSettled && this.#camera && !this.hasVideo) await this.#useCamera(false);
    this.#update();
  }

  /** @param {Message} message */
  async #handleRefusal(message) {
    const isError = message.type === 'error';
    const failure = isError ? new PhoneError(message.code ?? '', `The gateway refused: ${message.message}.`) : explainEnding(message);
    if (this.state !== 'active') {
      if (isError) this.#fail(failure);
      else this.end(failure);
    } else if (this.#settleOffer) {
      await this.#negotiation.rollBack();
      this.#settleOffer(failure);
    } else if (isError) {
      this.#settleTransfer?.(failure);
    }
  }

  /**
   * @param {{type: string, headers?: Record<string, string>}} message
   * @param {CallState} state
   */
  async #respond(message, state) {
    await this.#inTurn(async () => {
      if (!this.#isBeingCalled) throw new PhoneError('wrong-state', 'The call is not waiting for an answer.');
      if (!this.#microphone) await this.replaceMicrophone();
      if (this.state === 'ended') return;
      this.#send({ ...message, sdp: this.#localAnswer });
      this.state = state;
      this.#update();
    });
  }

  /** @param {Change} change */
  #change(change) {
    const outcome = this.#changes.then(async () => {
      for (let attempt = 1; ; attempt++) {
        const failure = await this.#offerOnce(change);
        if (!failure) return;
        if (failure.status !== 491 || attempt === GLARE_ATTEMPTS) throw failure;
        await new Promise((resolve) => setTimeout(resolve, 100 + 400 * Math.random()));
      }
    });
    this.#changes = outcome.catch(() => {});
    return outcome;
  }

  /**
   * @param {Change} change
   * @returns {Promise<PhoneError | null>}
   */
  #offerOnce(change) {
    return new Promise((resolve, reject) => {
      const sent = this.#inTurn(async () => {
        if (this.state !== 'active') throw new PhoneError('wrong-state', 'The call is not in progress.');
        const sdp = await this.#negotiation.offer(change);
        this.#settleOffer = (outcome) => {
          this.#settleOffer = undefined;
          resolve(outcome);
        };
        this.#send({ type: 'offer', sdp });
      });
      sent.catch(reject);
    });
  }

  #watchIce() {
    const state = this.peerConnection.iceConnectionState;
    if (state === 'disconnected') {
      this.#surroundings.connection.probe(500);
      this.restartIce();
    } else if (state === 'failed' && this.#surroundings.connection.state === 'online') {
      this.#fail(new PhoneError('connection', 'No sound can get through to the gateway. A firewall may block it.'));
    }
  }

  /** @param {() => Promise<void>} step */
  #inTurn(step) {
    const outcome = this.#turn.then(step);
    this.#turn = outcome.catch(() => {});
    return outcome;
  }

  /** @param {() => Promise<void>} step */
  #inTurnOrEnd(step) {
    this.#inTurn(async () => (this.state === 'ended' ? undefined : step())).catch((error) => this.#fail(error));
  }

  /** @param {unknown} error */
  #fail(error) {
    if (this.isKnownToGateway) this.#send({ type: 'hangup', status: 488 });
    this.end(error instanceof PhoneError ? error : new PhoneError('browser', `The browser gave up the call: ${error}`));
  }

  /** @param {object} message */
  #send(message) {
    if (this.state !== 'ended') this.#surroundings.connection.send({ ...message, call: this.id });
  }

  #update() {
    // A held party must not overhear the room.
    if (this.#microphone) this.#microphone.enabled = !this.muted && !this.held;
    if (this.#camera) this.#camera.enabled = !this.held;
    const picture = this.hasVideo ? this.#negotiation.remotePicture : undefined;
    if (picture !== /** @type {MediaStream | null} */ (this.video.srcObject)?.getTracks()[0]) {
      this.video.srcObject = picture ? new MediaStream([picture]) : null;
    }
    if ((this.state === 'early' || this.state === 'active') && !this.audio.srcObject) {
      this.audio.srcObject = new MediaStream([this.#negotiation.remoteTrack]);
      this.#play();
    }
    this.emit('change', this);
  }

  #play() {
    // After a reload, a browser may want a click before it plays anything.
    this.audio.play().catch(() => addEventListener('pointerdown', () => this.audio.srcObject && this.#play(), { once: true }));
  }

  /** @internal @param {PhoneError | null} ending */
  end(ending) {
    if (this.state === 'ended') return;
    this.state = 'ended';
    this.ending = ending;
    this.#microphone?.stop();
    this.#camera?.stop();
    this.audio.srcObject = this.video.srcObject = null;
    this.peerConnection.close();
    const interruption = ending ?? new PhoneError('hangup', 'The call has ended.');
    this.#settleOffer?.(interruption);
    this.#settleTransfer?.(ending?.code === 'transferred' ? null : interruption);
    this.emit('change', this);
    this.emit('ended', ending);
  }
}

/**
 * Whether the gateway's description says that the other side does not listen.
 * @param {string} sdp
 * @returns {boolean}
 */
function isHolding(sdp) {
  const audio = sdp.split(/^m=/m).find((section) => section.startsWith('audio')) ?? '';
  return /^a=(sendonly|inactive)/m.test(audio);
}
