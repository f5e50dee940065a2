/** @typedef {{direction?: RTCRtpTransceiverDirection, iceRestart?: boolean, video?: boolean}} Change */

/**
 * One peer connection, with the browsers' gaps in JSEP filled in. Its methods must be called one at
 * a time.
 */
export class Negotiation {
  /** @type {RTCPeerConnection} */
  connection;
  /** The direction that this side last had agreed. @type {RTCRtpTransceiverDirection} */
  #direction = 'sendrecv';
  /** A pranswer that had to be applied as an answer. @type {string | undefined} */
  #standIn;
  /** @type {MediaStreamTrack | null} */
  #camera = null;

  /** @param {RTCConfiguration} configuration */
  constructor(configuration) {
    this.connection = new RTCPeerConnection({ bundlePolicy: 'max-bundle', ...configuration });
  }

  /** @returns {RTCRtpTransceiver} */
  get #audio() {
    const existing = this.connection.getTransceivers().find(({ receiver }) => receiver.track.kind === 'audio');
    return existing ?? this.connection.addTransceiver('audio');
  }

  /** @returns {RTCRtpTransceiver | undefined} */
  get #video() {
    return this.connection.getTransceivers().find(({ receiver, direction }) => receiver.track.kind === 'video' && direction !== 'stopped');
  }

  /** The other side's picture, while the gateway's description has one. @returns {MediaStreamTrack | undefined} */
  get remotePicture() {
    return /^m=video [1-9]/m.test(this.connection.remoteDescription?.sdp ?? '') ? this.#video?.receiver.track : undefined;
  }

  /** @param {MediaStreamTrack | null} track */
  async setCamera(track) {
    this.#camera = track;
    await this.#video?.sender.replaceTrack(track);
  }

  /** Video is always ready to go both ways, so a camera can be turned on without a new offer. @param {RTCRtpTransceiverDirection} direction */
  async #setDirection(direction) {
    this.#audio.direction = direction;
    if (this.#video) this.#video.direction = direction;
    await this.setCamera(this.#camera);
  }

  /** @returns {MediaStreamTrack} */
  get remoteTrack() {
    return this.#audio.receiver.track;
  }

  /** @param {MediaStreamTrack | null} track */
  setMicrophone(track) {
    return this.#audio.sender.replaceTrack(track);
  }

  /**
   * The gateway is ICE-lite and needs no candidates, so nothing waits for them.
   * @param {Change} [change]
   * @returns {Promise<string>}
   */
  async offer({ direction = this.#direction, iceRestart = false, video } = {}) {
    // Audio first, so that its line leads the bundle.
    this.#audio.direction = direction;
    if (video && !this.#video) this.connection.addTransceiver('video');
    if (video === false) this.#video?.stop();
    await this.#setDirection(direction);
    const offer = await this.connection.createOffer({ iceRestart });
    await this.connection.setLocalDescription(offer);
    return offer.sdp ?? '';
  }

  /**
   * @param {string} sdp the gateway's offer, which wins over a pending one of ours
   * @returns {Promise<string>}
   */
  async answer(sdp) {
    await this.rollBack();
    await this.connection.setRemoteDescription({ type: 'offer', sdp });
    await this.#setDirection(this.#direction);
    const answer = await this.connection.createAnswer();
    await this.connection.setLocalDescription(answer);
    return answer.sdp ?? '';
  }

  /**
   * Firefox has no pranswer. There the first is applied as the answer, and a later description that
   * differs as the answer to an offer that only this browser sees.
   * @param {'pranswer' | 'answer'} type
   * @param {string} sdp
   */
  async accept(type, sdp) {
    if (this.#standIn === undefined) {
      try {
        await this.connection.setRemoteDescription({ type, sdp });
      } catch (error) {
        if (type === 'answer' || /** @type {Error} */ (error).name !== 'NotSupportedError') throw error;
        await this.connection.setRemoteDescription({ type: 'answer', sdp });
        this.#standIn = sdp;
      }
    } else {
      if (sdp !== this.#standIn) await this.#applyAgain({ type: 'answer', sdp });
      this.#standIn = type === 'pranswer' ? sdp : undefined;
    }
    this.#direction = this.#audio.direction;
  }

  /** Withdraws our pending offer, if there is one. */
  async rollBack() {
    if (this.connection.signalingState !== 'have-local-offer') return;
    await this.connection.setLocalDescription({ type: 'rollback' });
    // Video that was refused must not come back in the next offer.
    if (this.#video?.mid === null) this.#video.stop();
    await this.#setDirection(this.#direction);
    // Chromium leaves playout stopped after a refused hold, until the standing terms are applied again.
    const standing = this.connection.remoteDescription;
    if (standing) await this.#applyAgain(standing);
  }

  /** @param {RTCSessionDescriptionInit} description */
  async #applyAgain({ type, sdp }) {
    if (type === 'answer') await this.connection.setLocalDescription(await this.connection.createOffer());
    await this.connection.setRemoteDescription({ type, sdp });
    if (type === 'offer') await this.connection.setLocalDescription(await this.connection.createAnswer());
  }
}
