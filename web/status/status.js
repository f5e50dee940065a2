// The admin port's status page. The fragment names the call whose trace is shown.

/**
 * @typedef {Record<string, unknown>} Row
 * @typedef {{seconds: number, peer: string, incoming: boolean, summary: string, text: string}} Rung
 */

const REFRESH_MS = 1000;
const TOKEN_KEY = 'ringbridge.admin';
const CALL_COLUMNS = { Call: 'id', Started: 'started', Caller: 'caller', From: 'from', To: 'to', State: 'state', Cause: 'cause' };
const LEG_COLUMNS = { Leg: 'party', Codec: 'codec', Address: 'remote_address', Sent: 'packets_sent', Received: 'packets_received', Lost: 'packets_lost', 'Jitter (ms)': 'jitter_ms', MOS: 'mos' };

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const tracedCall = () => `/calls/${location.hash.slice(1)}`;

/**
 * @param {string} tag
 * @param {(Node | string)[]} children
 */
function make(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/**
 * Leaves what has not changed alone, so that focus, selection and open messages stay.
 * @param {string} id
 * @param {Node[]} children
 */
function fill(id, children) {
  const shown = element(id).childNodes;
  children.forEach((child, index) => {
    if (!shown[index]) element(id).append(child);
    else if (shown[index].textContent !== child.textContent) shown[index].replaceWith(child);
  });
  while (shown.length > children.length) shown[children.length].remove();
}

/**
 * @param {string} id
 * @param {Row[]} rows
 * @param {Record<string, string>} columns headings and their fields
 */
function fillTable(id, rows, columns) {
  const cell = (/** @type {Row} */ row, /** @type {string} */ field) => {
    const value = row[field] ?? '–';
    const text = String(typeof value === 'number' ? Math.round(value * 100) / 100 : value);
    return make('td', field === 'id' ? Object.assign(make('a', text), { href: `#${text}` }) : text);
  };
  const head = make('tr', ...Object.keys(columns).map((heading) => make('th', heading)));
  fill(id, [head, ...rows.map((row) => make('tr', ...Object.values(columns).map((field) => cell(row, field))))]);
}

/** @param {string} path */
async function ask(path, method = 'GET') {
  const response = await fetch(path, { method, headers: { Authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` } });
  element('unlock').hidden = response.status !== 401;
  if (!response.ok) throw new Error(await response.text());
  return method === 'GET' ? response.json() : undefined;
}

async function showTrace() {
  element('trace').hidden ||= !location.hash;
  if (!location.hash) return;
  /** @type {{id: string, from: string, to: string, state: string, diagnosis: string[], legs: Row[], messages: Rung[]}} */
  const { id, from, to, state, diagnosis, legs, messages } = await ask(tracedCall());
  element('trace').hidden = false;
  element('trace-heading').textContent = `${id}: ${from} to ${to}, ${state}`;
  element('hang-up').hidden = state === 'ended';
  fill('diagnosis', (diagnosis.length ? diagnosis : ['Nothing looks wrong.']).map((finding) => make('li', finding)));
  fillTable('legs', legs, LEG_COLUMNS);
  const rung = (/** @type {Rung} */ { seconds, peer, incoming, summary, text }) =>
    make('details', make('summary', `${seconds.toFixed(3)} ${peer.padStart(21)} ${incoming ? '→' : '←'} gateway  ${summary}`), make('pre', text));
  fill('ladder', messages.map(rung));
}

/** @param {() => Promise<unknown>} [action] */
async function refresh(action) {
  try {
    await action?.();
    const [status, calls, recent] = await Promise.all(['/status', '/calls', '/recent'].map((path) => ask(path)));
    const loads = status.worker_loads.map((/** @type {number} */ load) => `${Math.round(100 * load)}%`).join(' ');
    const state = status.refusal ? `Refusing calls: ${status.refusal}` : 'Taking calls';
    element('summary').textContent = `${state}. Calls ${status.calls}, browsers ${status.browsers}, phones ${status.phones}. Media load ${loads}.`;
    fillTable('calls', calls, CALL_COLUMNS);
    fillTable('recent', recent, CALL_COLUMNS);
    fillTable('trunks', status.trunks, { Trunk: 'name', Up: 'up', Registered: 'registered' });
    await showTrace();
    element('notice').textContent = '';
  } catch (error) {
    element('notice').textContent = /** @type {Error} */ (error).message;
  }
}

element('unlock').addEventListener('submit', (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN_KEY, /** @type {HTMLInputElement} */ (element('token')).value);
  void refresh();
});
element('hang-up').addEventListener('click', () => void refresh(() => ask(`${tracedCall()}/hangup`, 'POST')));
addEventListener('hashchange', () => void refresh());
for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
