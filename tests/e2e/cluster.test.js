// Three nodes on hosts of their own, with real Redis, Kamailio and HAProxy.

import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { after, before, test } from 'node:test';

import { hearEachOther } from './support/audio.js';
import { startBaresip } from './support/baresip.js';
import { launch, openPhone } from './support/browser.js';
import { FRONT, openBehindDispatcher, redis, startBalancers, startNodes } from './support/cluster.js';
import { CROWD_TRUNK, CROWD_USER, startCrowd } from './support/crowd.js';
import { HOST_IP, PASSWORD } from './support/gateway.js';
import { addHostBehindNat } from './support/network.js';
import { cleanUp } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { SipPeer, authorization } from './support/sip.js';
import { OFFER, openSocket } from './support/socket.js';
import { sleep, until } from './support/wait.js';

const CARRIER_IP = '10.80.1.1';
const TOKEN_SECRET = 'a secret of thirty-two characters or more';
const CONFIG = {
  user: [CROWD_USER, ...['alice', 'bob', 'carol', 'dave', 'erin'].map((name) => ({ name, password: PASSWORD }))],
  trunk: [{ name: 'pstn', address: `udp://${CARRIER_IP}:5070`, accept_from: [`${CARRIER_IP}:5070`] }, CROWD_TRUNK],
  route: [{ match: '9*', to: ['trunk:pstn'] }],
  auth: { token_secret: TOKEN_SECRET },
};

let browser;
before(async () => (browser = await launch('chromium', { acceptInsecureCerts: true })));
after(() => browser.close());

async function setUp(t, config) {
  const cluster = await startNodes(t, 3, { ...CONFIG, ...config });
  await startBalancers(t, cluster);
  const at = (index, user, hertz, options) => openPhone(t, browser, { user, hertz, origin: FRONT, url: cluster.nodes[index].url, ...options });
  const socketAt = (index) => openSocket(t, { url: cluster.nodes[index].url, rejectUnauthorized: false, localAddress: CARRIER_IP });
  return Object.assign(cluster, { at, socketAt, trunk: await openBehindDispatcher(t, 5070) });
}

async function connect(caller, name, callee) {
  await caller.dial(name);
  await callee.answer();
  await hearEachOther(caller, callee);
}

const nodeOf = async (phone) => (await phone.messages()).findLast(({ type }) => type === 'welcome').node;
const areIdle = (nodes) => Promise.all(nodes.map((node) => node.isIdle()));

/** The carrier calls a browser that answers by itself, several calls at once, each needing audio from it. */
async function startLoad(t, trunk, phone, user) {
  await phone.run("void phone.on('incoming', (call) => call.answer())");
  const outcomes = [];
  let isOn = true;
  const line = async () => {
    const rtp = await Rtp.open(t, { hertz: 450, ip: CARRIER_IP });
    while (isOn) {
      const dialog = trunk.dialog(user);
      const response = await dialog.request('INVITE', { sdp: rtp.sdp() }).final();
      outcomes.push(response.start.slice(8));
      if (response.status === 200) {
        rtp.packets.length = 0;
        rtp.play(response.body);
        await until('audio', () => rtp.packets.length > 10);
        assert.equal((await dialog.bye()).status, 200);
        rtp.stop();
      }
      await sleep(400);
    }
  };
  const lines = Promise.all([line(), line()]);
  cleanUp(t, () => (isOn = false));
  return async () => {
    isOn = false;
    await lines;
    return outcomes;
  };
}

test('a call at any node forks to browsers at the others and a phone behind NAT, and is transcoded once', async (t) => {
  const { nodes, at } = await setUp(t, { media: { browser_codecs: ['opus'] } });
  const [alice, first, second] = [await at(0, 'alice', 600), await at(1, 'bob', 900), await at(2, 'bob', 1200)];
  const host = await addHostBehindNat(t);
  const phone = await startBaresip(t, { host, ip: host.ip, proxy: `${HOST_IP}:5060`, hertz: 450, answers: false });
  await alice.dial('bob');
  await Promise.all([first.reaches('incoming'), phone.prints(/Incoming call/)]);
  assert.equal(await first.run('call.peer'), 'alice');
  await second.answer();
  await hearEachOther(alice, second);
  await first.sees('call.ending?.code', 'answered_elsewhere');
  await alice.setHeld(true);
  await second.seesHeldByPeer(true);
  await alice.hangUp();
  await areIdle(nodes);

  phone.dial('alice');
  await alice.answer();
  await hearEachOther(alice, phone);
  const calls = (await Promise.all(nodes.map((node) => node.calls()))).flat();
  assert.equal(calls.filter(({ legs }) => legs[0].codec !== legs[1].codec).length, 1);
  await alice.hangUp();
  await areIdle(nodes);
});

test('limits, digests, tokens and real addresses hold across nodes', async (t) => {
  const { nodes, socketAt } = await setUp(t, { limits: { logins_per_user: 2, calls_per_user: 1 } });
  const sockets = [await socketAt(0), await socketAt(1), await socketAt(2)];
  assert.equal((await sockets[0].logIn('alice', 'wrong')).code, 'unauthorized');
  await nodes[0].prints(`login failed from ${CARRIER_IP}:`);
  for (const index of [0, 1]) assert.equal((await sockets[index].logIn()).node, nodes[index].ip);
  assert.equal((await sockets[2].logIn()).code, 'limit');

  const signed = [{ alg: 'HS256' }, { sub: 'guest', exp: Date.now() / 1000 + 60 }].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
  sockets[2].send({ type: 'hello', token: `${signed}.${createHmac('sha256', TOKEN_SECRET).update(signed).digest('base64url')}` });
  await sockets[2].gets('welcome');
  sockets[0].send({ type: 'offer', call: 'a', to: 'nobody', sdp: OFFER });
  assert.equal((await sockets[0].gets('rollback')).status, 404);
  sockets[0].send({ type: 'offer', call: 'b', to: 'guest', sdp: OFFER });
  assert.equal((await sockets[2].gets('offer')).from, 'alice');
  sockets[1].send({ type: 'offer', call: 'c', to: 'guest', sdp: OFFER });
  assert.equal((await sockets[1].gets('rollback')).reason, 'Too Many Calls For This User');

  const phone = await openBehindDispatcher(t, 5082);
  const dialog = Object.assign(phone.dialog('bob', 'bob'), { target: 'sip:gw.test' });
  const challenge = await dialog.request('REGISTER').final();
  const register = (address, password) => {
    phone.gateway = { address, port: 5060 };
    return dialog.request('REGISTER', { headers: { Authorization: authorization(challenge, { method: 'REGISTER', uri: dialog.target, user: 'bob', password }) } }).final();
  };
  await register(HOST_IP, 'wrong');
  const logged = `login failed from ${CARRIER_IP}: wrong user name or password, user "bob"`;
  const challenger = await until('the real address in a log', () => nodes.find(({ output }) => output.includes(logged)));
  const other = nodes.find((node) => node !== challenger);
  assert.equal((await register(other.ip)).status, 200);
  for (const { ip } of nodes) assert.match((await register(ip)).get('WWW-Authenticate'), /stale=true/);

  phone.gateway.address = HOST_IP;
  const Via = `SIP/2.0/UDP ${phone.address};branch=z9hG4bK1;received=${CARRIER_IP};rport=5070;received=192.0.2.1;rport=1`;
  assert.equal((await phone.dialog('alice').request('INVITE', { headers: { Via } }).final()).status, 401);

  const stranger = Object.assign(await SipPeer.open(t, 5084, CARRIER_IP), { gateway: { address: nodes[2].ip, port: 5060 } });
  const [, name] = await nodes[2].prints(/cluster node (\S+)/);
  const headers = { Authorization: `Node ${name} ${name} ${Math.round(Date.now() / 1000)} 1 ${'00'.repeat(32)}` };
  assert.equal((await stranger.dialog('guest').request('INVITE', { headers }).final()).status, 480);
  await nodes[2].prints(/signature is wrong/);
});

test("a phone's forwarding is followed by the node that took the call, with the caller's rights", async (t) => {
  const { nodes, socketAt, trunk } = await setUp(t);
  const phone = Object.assign(await SipPeer.open(t, 5082, CARRIER_IP), { gateway: { address: nodes[1].ip, port: 5060 } });
  await phone.register('bob');
  const alice = await socketAt(0);
  await alice.logIn();
  alice.send({ type: 'offer', call: 'a', to: 'bob', sdp: OFFER });
  phone.reply(await phone.gets('INVITE'), 302, { headers: { Contact: '<sip:9001@gw.test>' } });
  const invite = await trunk.gets('INVITE');
  assert.deepEqual([invite.uri, invite.from.address], [`sip:9001@${CARRIER_IP}:5070`, nodes[0].ip]);
});

test('a rolling restart loses no call', async (t) => {
  const cluster = await setUp(t);
  const phone = await openBehindDispatcher(t, 5082);
  assert.equal((await phone.register('dave')).status, 200);
  const carol = await cluster.at(0, 'carol', 1200, { url: undefined });
  const stopLoad = await startLoad(t, cluster.trunk, carol, 'carol');
  const stopCrowd = await startCrowd(t, HOST_IP, HOST_IP);
  for (const [index, node] of [...cluster.nodes.entries()]) {
    const [alice, bob] = [await cluster.at(index, 'alice', 600), await cluster.at((index + 1) % 3, 'bob', 900)];
    await connect(alice, 'bob', bob);
    node.child.kill('SIGTERM');
    await sleep(1000);
    await alice.run('sockets.at(-1).close()');
    await until('a resumed session', async () => (await alice.messages()).some(({ resumed }) => resumed));
    await hearEachOther(alice, bob);
    await alice.hangUp();
    assert.equal(await node.exited, 0);
    await Promise.all([alice, bob].map((tab) => tab.run('phone.close()').then(() => tab.page.close())));
    await node.run();
    await sleep(1500);
  }
  await stopCrowd();
  const outcomes = await stopLoad();
  t.diagnostic(`${outcomes.length} calls reached the browser that was moved about`);
  assert.deepEqual([...new Set(outcomes)], ['200 OK']);
  cluster.trunk.dialog('dave').request('INVITE', { sdp: (await Rtp.open(t, { ip: CARRIER_IP })).sdp() });
  await phone.gets('INVITE');
});

test('a killed node costs only the calls through it, and another takes over its browsers and its trunk', async (t) => {
  const registrar = await SipPeer.open(t, 5072, HOST_IP);
  const account = { name: 'account', address: `udp://${HOST_IP}:5072`, username: 'us', password: 'secret', register: true };
  const starting = setUp(t, { trunk: [...CONFIG.trunk, account] });
  const holder = (await registrar.accepts('REGISTER')).from.address;
  const { nodes, at, trunk } = await starting;
  assert.equal(holder, nodes[0].ip);
  const [alice, bob, carol, dave] = [await at(0, 'alice', 600), await at(1, 'bob', 900), await at(1, 'carol', 1200), await at(2, 'dave', 450)];
  assert.equal(await nodeOf(alice), holder);
  await connect(alice, 'bob', bob);
  await connect(carol, 'dave', dave);
  assert.equal(registrar.requests('REGISTER').length, 1);

  trunk.gateway.address = nodes[1].ip;
  const stopLoad = await startLoad(t, trunk, await at(2, 'erin', 750), 'erin');
  const stopCrowd = await startCrowd(t, nodes[1].ip, nodes[2].ip);
  await sleep(500);
  const killedAt = Date.now();
  await nodes[0].stop();
  await until('alice to be at another node', async () => (await nodeOf(alice)) !== holder);
  const lost = await bob.run('window.lost = call; call.id');
  await connect(bob, 'alice', alice);
  t.diagnostic(`a call to the dead node's browser had audio after ${Date.now() - killedAt} ms`);
  await bob.sees('[lost.id, lost.ending?.code]', [lost, 'node_lost']);
  assert.notEqual((await registrar.accepts('REGISTER')).from.address, holder);
  await hearEachOther(carol, dave);
  await stopCrowd();
  assert.deepEqual([...new Set(await stopLoad())], ['200 OK']);
  await Promise.all([bob.hangUp(), carol.hangUp()]);
  await areIdle(nodes.slice(1));
});

test('no call ends when Redis stops and comes back empty', async (t) => {
  const cluster = await setUp(t);
  const { nodes, at } = cluster;
  const [alice, bob, carol, dave] = [await at(0, 'alice', 600), await at(1, 'bob', 900), await at(2, 'carol', 1200), await at(2, 'dave', 450)];
  await connect(alice, 'bob', bob);
  const phone = await openBehindDispatcher(t, 5082);
  cluster.trunk.gateway.address = nodes[2].ip;
  const stopLoad = await startLoad(t, cluster.trunk, await at(2, 'erin', 750), 'erin');
  const stopCrowd = await startCrowd(t, nodes[1].ip, nodes[1].ip);
  await sleep(500);
  await cluster.redis.stop();
  await Promise.all(nodes.map((node) => node.prints(/cannot use Redis/)));
  await connect(carol, 'dave', dave);
  assert.equal((await phone.register('bob')).status, 200);
  // Longer than any entry or probe lasts.
  await sleep(7000);
  await cluster.restartRedis();
  await until('the directory to be rebuilt', () => redis('keys', '*:user:*').trim().split('\n').length === 6);
  await stopCrowd();
  assert.deepEqual([...new Set(await stopLoad())], ['200 OK']);
  await Promise.all([hearEachOther(alice, bob), hearEachOther(carol, dave)]);
  await Promise.all([alice.hangUp(), carol.hangUp()]);
  await connect(dave, 'alice', alice);
  await carol.dial('bob');
  await phone.gets('INVITE');
  nodes.forEach(({ output }) => assert.doesNotMatch(output, /between-nodes/));
});

test('Redis does as much for a login or a call with three nodes as with two', async (t) => {
  const { nodes, socketAt } = await setUp(t);
  const bob = await socketAt(1);
  await bob.logIn('bob');
  /** Heartbeats go on meanwhile, and each has one EXISTS and five commands more. */
  const cost = async (action) => {
    await sleep(200);
    redis('config', 'resetstat');
    await action();
    await sleep(200);
    const counts = Object.fromEntries([...redis('info', 'commandstats').matchAll(/cmdstat_(\w+):calls=(\d+)/g)].map(([, name, calls]) => [name, Number(calls)]));
    return Object.values(counts).reduce((sum, calls) => sum + calls, -counts.auth - 6 * (counts.exists ?? 0));
  };
  const measure = async (user) => {
    const socket = await socketAt(0);
    const login = await cost(() => socket.logIn(user));
    const call = await cost(async () => {
      socket.send({ type: 'offer', call: 'a', to: 'bob', sdp: OFFER });
      bob.send({ type: 'hangup', call: (await bob.gets('offer')).call });
      await socket.gets('rollback');
    });
    return { login, call };
  };
  const withThree = await measure('alice');
  await nodes[2].stop();
  assert.deepEqual(await measure('carol'), withThree);
  t.diagnostic(`Redis commands, those inside scripts included: ${JSON.stringify(withThree)}`);
  assert.deepEqual(withThree, { login: 4, call: 10 });
});
