/**
 * @import { Call } from '../ringbridge.js'
 * @typedef {object} Desk what a call's card needs from the page
 * @property {(action: () => Promise<unknown>) => Promise<void>} attempt runs it, and shows any failure
 * @property {(call: Call) => Promise<unknown>} holdOthers
 * @property {(call: Call) => Call | undefined} otherActive
 */

const METER_INTERVAL_MS = 200;

/** @param {number} seconds */
export function formatDuration(seconds) {
  return `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, '0')}`;
}

/** @param {Call} call */
function describeState({ state, held, heldByPeer, muted }) {
  const words = { calling: 'Calling…', ringing: 'Ringing…', early: 'Ringing (early media)…', incoming: 'Incoming call', ended: 'Ended' };
  if (state !== 'active') return words[state];
  if (held) return 'On hold';
  if (heldByPeer) return 'Held by the other side';
  return muted ? 'Connected, muted' : 'Connected';
}

/** One call's card. */
export class CallView {
  /** @type {number | undefined} */
  answeredAt;
  #call;
  #desk;
  #isTransferring = false;

  /**
   * @param {Call} call
   * @param {Desk} desk
   */
  constructor(call, desk) {
    this.#call = call;
    this.#desk = desk;
    const template = /** @type {HTMLTemplateElement} */ (document.getElementById('call-template'));
    this.element = /** @type {HTMLElement} */ (template.content.children[0].cloneNode(true));
    this.#part('peer').textContent = call.peerName ? `${call.peerName} (${call.peer})` : call.peer;

    call.video.ariaLabel = `Video from ${call.peer}`;
    this.#part('picture').append(call.video);

    this.#onClick('camera', () => call.setCamera(!call.isCameraOn));
    this.#onClick('end-video', () => call.removeVideo());
    this.#onClick('answer', () => desk.holdOthers(call).then(() => call.answer()));
    this.#onClick('hangup', async () => call.hangup());
    this.#onClick('mute', async () => call.setMuted(!call.muted));
    this.#onClick('hold', () => (call.held ? desk.holdOthers(call).then(() => call.setHeld(false)) : call.setHeld(true)));
    this.#onClick('join', () => this.#transfer(desk.otherActive(call) ?? ''));
    this.#onClick('show-transfer', async () => {
      const form = this.#part('transfer');
      form.hidden = !form.hidden;
      this.#part('show-transfer').ariaExpanded = String(!form.hidden);
      this.#part('target').focus();
    });
    this.#part('transfer').addEventListener('submit', (event) => {
      event.preventDefault();
      void desk.attempt(() => this.#transfer(/** @type {HTMLInputElement} */ (this.#part('target')).value));
    });

    call.on('dtmf', (digit) => {
      const keys = this.#part('keys');
      keys.textContent = `Their keys: ${((keys.textContent?.split(': ')[1] ?? '') + digit).slice(-20)}`;
    });
    const meter = setInterval(() => void this.#measure(), METER_INTERVAL_MS);
    call.on('ended', () => clearInterval(meter));
  }

  /** @param {string} name */
  #part(name) {
    return /** @type {HTMLElement} */ (this.element.querySelector(`[data-part="${name}"]`));
  }

  /**
   * @param {string} name
   * @param {() => Promise<unknown>} action
   */
  #onClick(name, action) {
    this.#part(name).addEventListener('click', () => void this.#desk.attempt(action));
  }

  /** @param {string | Call} target */
  async #transfer(target) {
    this.#isTransferring = true;
    this.render();
    try {
      await this.#call.transfer(target);
    } finally {
      this.#isTransferring = false;
      this.render();
    }
  }

  /** Moves the keyboard to what a person would do next. */
  focus() {
    this.#part(this.#call.state === 'incoming' ? 'answer' : 'hangup').focus();
  }

  render() {
    const call = this.#call;
    const isActive = call.state === 'active';
    const other = this.#desk.otherActive(call);
    const wasOnAnswer = document.activeElement === this.#part('answer');
    if (isActive) this.answeredAt ??= Date.now();
    this.element.dataset.state = call.state;
    for (const name of ['mute', 'hold', 'camera', 'show-transfer', 'meters']) this.#part(name).hidden = !isActive;
    this.#part('answer').hidden = call.state !== 'incoming';
    this.#part('join').hidden = !other;
    this.#part('picture').hidden = !call.hasVideo || !(isActive || call.state === 'early');
    this.#part('end-video').hidden = !call.hasVideo || !isActive;
    this.#setText('camera', call.isCameraOn ? 'Camera off' : 'Camera on');
    this.#setText('state', this.#isTransferring ? 'Transferring…' : describeState(call));
    this.#setText('hangup', call.state === 'incoming' ? 'Decline' : 'Hang up');
    this.#setText('mute', call.muted ? 'Unmute' : 'Mute');
    this.#setText('hold', call.held ? 'Resume' : 'Hold');
    this.#setText('join', `Join with ${other?.peer}`);
    if (wasOnAnswer && isActive) this.#part('mute').focus();
  }

  /**
   * A screen reader announces a status whenever it is written, changed or not.
   * @param {string} name
   * @param {string} text
   */
  #setText(name, text) {
    if (this.#part(name).textContent !== text) this.#part(name).textContent = text;
  }

  async #measure() {
    if (this.#call.state !== 'active' || this.answeredAt === undefined) return;
    this.#setText('time', formatDuration((Date.now() - this.answeredAt) / 1000));
    // The call may end while it is being measured.
    const quality = await this.#call.measure().catch(() => undefined);
    if (!quality) return;
    const { loss, jitterMs, roundTripMs, microphoneLevel } = quality;
    /** @type {HTMLMeterElement} */ (this.#part('level')).value = Math.sqrt(microphoneLevel);
    const strain = Math.max(loss / 0.02, jitterMs / 40, roundTripMs / 300);
    this.#setText('quality', `Quality: ${strain < 1 ? 'good' : strain < 2.5 ? 'fair' : 'poor'}`);
  }
}
