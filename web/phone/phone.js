// The phone page: logging in, dialling and the list of calls.

import { Phone } from '../ringbridge.js';
import { CallView, formatDuration } from './call-view.js';
import { Ringer } from './ringer.js';

/**
 * @import { Call } from '../ringbridge.js'
 * @typedef {{user?: string, password?: string, token?: string}} Login
 * @typedef {{peer: string, at: number, summary: string}} RecentCall
 */

const LOGIN_KEY = 'ringbridge.login';
const MAX_RECENT = 20;
const ORDINARY_ENDINGS = ['hangup', 'cancelled', 'answered_elsewhere', 'transferred'];

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const field = (id) => /** @type {HTMLInputElement} */ (element(id));

/** @type {Phone | undefined} */
let phone;
/** @type {Map<Call, CallView>} */
const views = new Map();
const ringer = new Ringer();

/** @type {import('./call-view.js').Desk} */
const desk = {
  async attempt(action) {
    element('notice').textContent = '';
    try {
      await action();
    } catch (error) {
      element('notice').textContent = /** @type {Error} */ (error).message;
    }
  },
  holdOthers: (call) => Promise.all(talking().filter((other) => other !== call).map(holdOrMute)),
  otherActive: (call) => [...views.keys()].find((other) => other !== call && other.state === 'active'),
};

/** The calls that the microphone and the keypad reach. */
function talking() {
  return [...views.keys()].filter(({ state, held }) => (state === 'active' || state === 'early') && !held);
}

/** A party that cannot be held must still not overhear the next call. @param {Call} call */
function holdOrMute(call) {
  return call.setHeld(true).catch(() => call.setMuted(true));
}

/** @param {Login} login */
async function logIn(login) {
  phone?.close();
  const next = (phone = new Phone({ ...login, storage: sessionStorage }));
  next.on('state', render);
  next.on('error', ({ message }) => (element('notice').textContent = message));
  next.on('incoming', show);
  next.on('restored', show);
  render();
  await next.connect();
  // For this tab only, so that a reload keeps the call.
  sessionStorage.setItem(LOGIN_KEY, JSON.stringify(login));
  field('password').value = '';
  renderRecent();
  if (views.size === 0) field('number').focus();
}

/**
 * @param {string} to
 * @param {boolean} [video]
 */
async function dial(to, video) {
  if (!phone) return;
  const call = phone.call(to, { video });
  void desk.holdOthers(call);
  field('number').value = '';
  show(call);
}

/** @param {Call} call */
function show(call) {
  const view = new CallView(call, desk);
  views.set(call, view);
  element('calls').prepend(view.element);
  call.on('change', render);
  call.on('ended', (ending) => {
    const hadFocus = view.element.contains(document.activeElement);
    views.delete(call);
    view.element.remove();
    if (ending && !ORDINARY_ENDINGS.includes(ending.code)) element('notice').textContent = `${call.peer}: ${ending.message}`;
    remember(call, view.answeredAt);
    render();
    if (hadFocus) field('number').focus();
  });
  render();
  // A key meant for the number field must not answer a call.
  if (field('number').value === '') view.focus();
}

function render() {
  const state = phone?.state ?? 'closed';
  const isLoggedIn = state === 'online' || state === 'reconnecting';
  const words = { connecting: 'Logging in…', online: `Online as ${phone?.user}`, reconnecting: 'Reconnecting…', closed: '' };
  if (element('connection').dataset.state !== state) element('connection').textContent = words[state];
  element('connection').dataset.state = state;
  element('login').hidden = state !== 'closed';
  element('phone').hidden = element('log-out').hidden = !isLoggedIn;
  views.forEach((view) => view.render());

  const states = [...views.keys()].map((call) => call.state);
  const incoming = states.length > 1 ? 'waiting' : 'ring';
  ringer.play(states.includes('incoming') ? incoming : states.includes('ringing') ? 'ringback' : undefined);
  document.title = states.includes('incoming') ? 'Incoming call' : 'ringbridge phone';
}

/** @returns {RecentCall[]} */
function recentCalls() {
  return JSON.parse(localStorage.getItem(`ringbridge.recent.${phone?.user}`) ?? '[]');
}

/**
 * @param {Call} call
 * @param {number | undefined} answeredAt
 */
function remember({ peer, direction, ending }, answeredAt) {
  const isIncoming = direction === 'incoming';
  const unanswered = ending?.code === 'cancelled' ? 'Missed' : (ending?.message ?? (isIncoming ? 'Declined' : 'Cancelled'));
  const outcome = answeredAt === undefined ? unanswered : formatDuration((Date.now() - answeredAt) / 1000);
  const entry = { peer, at: Date.now(), summary: `${isIncoming ? 'In' : 'Out'} · ${outcome}` };
  localStorage.setItem(`ringbridge.recent.${phone?.user}`, JSON.stringify([entry, ...recentCalls()].slice(0, MAX_RECENT)));
  renderRecent();
}

function renderRecent() {
  const items = recentCalls().map(({ peer, at, summary }) => {
    const [item, button, details] = ['li', 'button', 'small'].map((tag) => document.createElement(tag));
    details.textContent = `${new Date(at).toLocaleString([], { dateStyle: 'short', timeStyle: 'short' })} · ${summary}`;
    button.append(peer, details);
    button.addEventListener('click', () => void desk.attempt(() => dial(peer)));
    item.append(button);
    return item;
  });
  element('recent').replaceChildren(...items);
  element('history').hidden = items.length === 0;
}

async function listDevices() {
  const devices = await navigator.mediaDevices.enumerateDevices();
  for (const [id, kind] of [['microphone', 'audioinput'], ['camera', 'videoinput'], ['speaker', 'audiooutput']]) {
    const chosen = field(id).value;
    // Browsers name devices only once the microphone has been allowed.
    const named = devices.filter((device) => device.kind === kind && device.label);
    element(id).replaceChildren(new Option('Default', ''), ...named.map(({ label, deviceId }) => new Option(label, deviceId, false, deviceId === chosen)));
  }
}

/**
 * @param {string} id
 * @param {string} type
 * @param {(event: Event) => Promise<unknown>} action
 */
function on(id, type, action) {
  element(id).addEventListener(type, (event) => {
    event.preventDefault();
    void desk.attempt(() => action(event));
  });
}

/** A link carries its login in the fragment, which no server sees and which is then taken out of the history. */
function logInFromLink() {
  const { user, password, token } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  history.replaceState(null, '', location.pathname);
  const login = password || token ? { user, password, token } : JSON.parse(sessionStorage.getItem(LOGIN_KEY) ?? 'null');
  if (login) void desk.attempt(() => logIn(login));
}

for (const key of '123456789*0#') {
  const button = Object.assign(document.createElement('button'), { type: 'button', textContent: key });
  button.addEventListener('click', () => {
    const calls = talking();
    calls.forEach((call) => call.sendDtmf(key));
    if (calls.length === 0) field('number').value += key;
  });
  element('keypad').append(button);
}
on('login', 'submit', () => logIn({ user: field('user').value, password: field('password').value }));
on('dialler', 'submit', (event) => dial(field('number').value.trim(), /** @type {SubmitEvent} */ (event).submitter?.id === 'video-call'));
on('devices', 'toggle', listDevices);
on('microphone', 'change', async () => phone?.useMicrophone(field('microphone').value));
on('camera', 'change', async () => phone?.useCamera(field('camera').value));
on('speaker', 'change', async () => phone?.useSpeaker(field('speaker').value));
on('log-out', 'click', async () => {
  sessionStorage.removeItem(LOGIN_KEY);
  phone?.close();
});
addEventListener('hashchange', logInFromLink);
render();
logInFromLink();
