import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { makeCertificate } from './certificates.js';
import { HOST_IP, startGateway } from './gateway.js';
import { addHost, sh } from './network.js';
import { scratchDirectory, start } from './programs.js';
import { SipPeer } from './sip.js';
import { until } from './wait.js';

const ETC = fileURLToPath(new URL('../../../etc/', import.meta.url));
const REDIS_PASSWORD = 'between-nodes';
const ADMIN_TOKEN = 'a token that is long enough to be safe';
export const FRONT = `https://${HOST_IP}`;

export const redis = (...args) => execFileSync('redis-cli', ['--no-auth-warning', '-a', REDIS_PASSWORD, ...args], { encoding: 'utf8', stdio: 'pipe' });

/** An empty Redis, with a password, and with TLS on a second port. */
async function startRedis(t, { certificate, key }) {
  const tls = ['--tls-port', '6380', '--tls-cert-file', certificate, '--tls-key-file', key, '--tls-auth-clients', 'no'];
  const program = start(t, 'redis-server', ['--save', '', '--dir', scratchDirectory(), '--requirepass', REDIS_PASSWORD, ...tls]);
  await program.prints(/Ready to accept/);
  return program;
}

/** Redis and `count` nodes, each on a host of its own. The first reaches Redis over TLS. */
export async function startNodes(t, count, config = {}) {
  sh('echo 1 >/proc/sys/net/ipv4/ip_forward');
  const tls = makeCertificate(`IP:${HOST_IP}`);
  const cluster = { tls, nodes: [], restartRedis: async () => (cluster.redis = await startRedis(t, tls)) };
  await cluster.restartRedis();
  for (let index = 0; index < count; index++) {
    const host = await addHost(t, `10.80.${index + 1}`);
    const settings = {
      ...config,
      sip: { listen: ['udp://0.0.0.0:5060', 'tcp://0.0.0.0:5060'], proxies: [HOST_IP] },
      web: { listen: '0.0.0.0:8080', proxies: [`10.80.${index + 1}.1`] },
      admin: { listen: '0.0.0.0:9090', token: ADMIN_TOKEN },
      tls: { ca: tls.ca },
      cluster: { redis: index === 0 ? `rediss://:${REDIS_PASSWORD}@${HOST_IP}:6380` : `redis://:${REDIS_PASSWORD}@${HOST_IP}` },
    };
    const run = async () => {
      const node = await startGateway(t, settings, { host, admin: `http://${host.ip}:9090`, adminToken: ADMIN_TOKEN });
      await node.prints(/joined the cluster/);
      cluster.nodes[index] = Object.assign(node, { ip: host.ip, run, url: `wss://${HOST_IP}/jsep?node=${host.ip}` });
    };
    await run();
  }
  return cluster;
}

/** The examples in `etc/`, as they are but for their paths. */
export async function startBalancers(t, { tls, nodes }) {
  const directory = scratchDirectory();
  writeFileSync(join(directory, 'gw.pem'), readFileSync(tls.certificate, 'utf8') + readFileSync(tls.key, 'utf8'));
  writeFileSync(join(directory, 'haproxy.cfg'), readFileSync(join(ETC, 'haproxy.cfg'), 'utf8').replace('/etc/haproxy', directory));
  writeFileSync(join(directory, 'kamailio.cfg'), readFileSync(join(ETC, 'kamailio.cfg'), 'utf8').replace('/etc/kamailio/', ETC));
  start(t, 'haproxy', ['-db', '-n', '1000', '-f', join(directory, 'haproxy.cfg')]);
  start(t, 'kamailio', ['-f', join(directory, 'kamailio.cfg'), '-DD', '-E', '-Y', directory, '-w', directory], { stopSignal: 'SIGTERM' });
  const probe = await openBehindDispatcher(t, 0);
  await until('the balancers to listen', () => {
    probe.dialog('probe').request('OPTIONS');
    return probe.inbox.all.filter(({ status }) => status === 200).length >= nodes.length && sh('ss -Hltn sport = 443');
  });
}

/** A SIP peer on an address of its own, so that the dispatcher's cannot be taken for it. */
export async function openBehindDispatcher(t, port, ip = '10.80.1.1') {
  return Object.assign(await SipPeer.open(t, port, ip), { gateway: { address: HOST_IP, port: 5060 } });
}
