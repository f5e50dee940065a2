import { createHash, randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';

import { PASSWORD } from './gateway.js';
import { cleanUp } from './programs.js';
import { Inbox } from './wait.js';

export function parse(text) {
  const [head, ...rest] = text.split('\r\n\r\n');
  const [start, ...lines] = head.split('\r\n');
  const all = (name) => lines.filter((line) => line.toLowerCase().startsWith(`${name.toLowerCase()}:`)).map((line) => line.slice(name.length + 1).trim());
  const [first, second] = start.split(' ');
  const isResponse = first === 'SIP/2.0';
  const method = all('CSeq')[0]?.split(' ')[1];
  return { text, start, all, get: (name) => all(name)[0], body: rest.join('\r\n\r\n'), method, uri: isResponse ? undefined : second, status: isResponse ? Number(second) : undefined };
}

export function write(start, headers, body = '') {
  const fields = Object.entries({ ...(body && { 'Content-Type': 'application/sdp' }), ...headers, 'Content-Length': Buffer.byteLength(body) });
  return [start, ...fields.flatMap(([name, values]) => [values ?? []].flat().map((value) => `${name}: ${value}`)), '', body].join('\r\n');
}

export function authorization(challenge, { method, uri, user, password = PASSWORD, algorithm = 'MD5' }) {
  const field = (name) => challenge.get('WWW-Authenticate').match(`${name}="([^"]*)"`)[1];
  const hash = (...parts) => createHash(algorithm.replace('-', '')).update(parts.join(':')).digest('hex');
  const response = hash(hash(user, field('realm'), password), field('nonce'), '00000001', 'c', 'auth', hash(method, uri));
  return `Digest username="${user}", realm="${field('realm')}", nonce="${field('nonce')}", uri="${uri}", response="${response}", algorithm=${algorithm}, qop=auth, nc=00000001, cnonce="c"`;
}

const uriIn = (address) => address.match(/<(.*?)>/)[1];

/** A scripted SIP peer over UDP. It does nothing that its test does not say, so every message is in plain view. */
export class SipPeer {
  inbox = new Inbox();

  static async open(t, port, ip = '127.0.0.1') {
    const isV6 = ip.includes(':');
    const peer = Object.assign(new SipPeer(), { socket: createSocket(isV6 ? 'udp6' : 'udp4'), gateway: { address: isV6 ? '::1' : '127.0.0.1', port: 5060 } });
    peer.socket.on('message', (bytes, from) => {
      const text = bytes.toString();
      if (process.env.VERBOSE) console.log(`--- to ${port}\n${text}`);
      const original = peer.inbox.all.find((known) => known.text === text);
      if (original) original.repeats++;
      else if (text.trim()) peer.inbox.push({ ...parse(text), from, repeats: 0 });
    });
    await once(peer.socket.bind(port, ip), 'listening');
    peer.address = `${isV6 ? `[${ip}]` : ip}:${peer.socket.address().port}`;
    cleanUp(t, () => peer.socket.close());
    return peer;
  }

  send(text, to = this.gateway) {
    this.socket.send(text, to.port, to.address);
  }

  /** The next request of this method, in the dialog with our `tag` if one is given. */
  gets(method, tag, limitMs) {
    return this.inbox.take(method, (message) => message.uri && message.method === method && (!tag || message.get('To').endsWith(`tag=${tag}`)), limitMs);
  }

  requests(method) {
    return this.inbox.all.filter((message) => message.uri && (!method || message.method === method));
  }

  reply(request, status, { tag = 'a', sdp, headers } = {}) {
    const to = request.get('To').includes('tag=') || status === 100 ? request.get('To') : `${request.get('To')};tag=${tag}`;
    const copied = Object.fromEntries(['Via', 'Record-Route', 'From', 'Call-ID', 'CSeq'].map((name) => [name, request.all(name)]));
    this.send(write(`SIP/2.0 ${status} Status`, { ...copied, To: to, Contact: `<sip:peer@${this.address}>`, ...headers }, sdp), request.from);
  }

  /** Takes the next request of this method, and replies 200. */
  async accepts(method, { tag, ...options } = {}) {
    const request = await this.gets(method, tag);
    this.reply(request, 200, options);
    return request;
  }

  /** Answers an INVITE with `rtp` playing, and returns the dialog. */
  async answer(invite, rtp, tag = 'a') {
    this.reply(invite, 200, { tag, sdp: rtp.sdp() });
    rtp.play(invite.body);
    await this.gets('ACK', tag);
    return new Dialog(this, { From: `${invite.get('To')};tag=${tag}`, To: invite.get('From'), 'Call-ID': invite.get('Call-ID') }, uriIn(invite.get('Contact')));
  }

  /** A dialog that is yet to be. */
  dialog(to, from = '5551000') {
    const uri = to.includes(':') ? to : `sip:${to}@gw.test`;
    return new Dialog(this, { From: `<sip:${from}@gw.test>;tag=${randomUUID()}`, To: `<${uri}>`, 'Call-ID': randomUUID() }, uri, from);
  }

  async register(user, headers) {
    const dialog = this.dialog(user, user);
    dialog.target = 'sip:gw.test';
    return (await dialog.authenticated('REGISTER', { headers })).final();
  }
}

export class Dialog {
  #sequence = 0;

  constructor(peer, identity, target, user) {
    Object.assign(this, { peer, identity, target, user });
  }

  request(method, { sdp, headers } = {}) {
    const { peer, identity, target } = this;
    const sequence = ++this.#sequence;
    const via = () => `SIP/2.0/UDP ${peer.address};branch=z9hG4bK${randomUUID()};rport`;
    const fields = { Via: via(), 'Max-Forwards': 70, ...identity, CSeq: `${sequence} ${method}`, Contact: `<sip:peer@${peer.address}>`, ...headers };
    const text = write(`${method} ${target} SIP/2.0`, fields, sdp);
    peer.send(text);
    const isOurs = (message) => message.status && message.get('Call-ID') === identity['Call-ID'] && message.get('CSeq') === fields.CSeq;
    const sibling = (name, changes, body) => peer.send(write(`${name} ${this.target} SIP/2.0`, { Via: fields.Via, ...identity, CSeq: `${sequence} ${name}`, ...changes }, body));
    const transaction = {
      text,
      gets: (status) => peer.inbox.take(`${status} to ${method}`, (message) => isOurs(message) && message.status === status),
      cancel: () => sibling('CANCEL'),
      /** The final response, acknowledged. `answer` makes the ACK's SDP from the 200's. */
      final: async (answer) => {
        const response = await peer.inbox.take(`a final response to ${method}`, (message) => isOurs(message) && message.status >= 200);
        if (method === 'INVITE' && response.status < 300) {
          identity.To = response.get('To');
          identity.Route ??= response.all('Record-Route').reverse();
          this.target = uriIn(response.get('Contact'));
          sibling('ACK', { Via: via() }, answer?.(response.body));
        } else if (method === 'INVITE') {
          sibling('ACK', { To: response.get('To') });
        }
        return response;
      },
    };
    return transaction;
  }

  /** Sends the request, meets the challenge, and returns the second transaction. */
  async authenticated(method, options = {}) {
    const challenge = await this.request(method, options).final();
    const Authorization = authorization(challenge, { method, uri: this.target, user: this.user, ...options });
    return this.request(method, { ...options, headers: { ...options.headers, Authorization } });
  }

  bye() {
    return this.request('BYE').final();
  }
}
