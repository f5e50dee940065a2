import { execFileSync } from 'node:child_process';

import { cleanUp, start } from './programs.js';

/** Runs shell commands in `host`, or in the tests' own network. */
export function sh(script, host) {
  const [file, ...args] = [...(host?.prefix ?? []), 'sh', '-ec', script];
  return execFileSync(file, args, { encoding: 'utf8' });
}

let links = 0;

/** Another host, in a namespace of its own, on the network `${net}.0/24`: it is .2, and `router` is .1. */
export async function addHost(t, net, router) {
  const keeper = start(t, 'unshare', ['--net', 'sh', '-c', 'echo ready; exec cat']);
  await keeper.prints(/ready/);
  const host = { ip: `${net}.2`, link: `link${++links}`, prefix: ['nsenter', `--target=${keeper.child.pid}`, '--net'] };
  // With no IPv6 link-local address, which would appear a second later and make Chromium drop its connections.
  sh(`ip link add ${host.link} type veth peer name eth0 netns ${keeper.child.pid}; ip address add ${net}.1/24 dev ${host.link}; ip link set ${host.link} addrgenmode none; ip link set ${host.link} up`, router);
  sh(`ip link set lo up; ip address add ${host.ip}/24 dev eth0; ip link set eth0 addrgenmode none; ip link set eth0 up; ip route add default via ${net}.1`, host);
  cleanUp(t, () => sh(`ip link delete ${host.link}`, router));
  return host;
}

/** Loads nftables rules until the test ends, or until the function returned is called. */
export function firewall(t, hook, rules, host) {
  const table = `t${++links}`;
  sh(`nft -f - <<'END'\ntable inet ${table} {\nchain c {\n${hook};\n${rules}\n}\n}\nEND`, host);
  let isOn = true;
  const lift = () => {
    if (isOn) sh(`nft delete table inet ${table}`, host);
    isOn = false;
  };
  cleanUp(t, lift);
  return lift;
}

/** A host whose packets reach us from its router's address, with random ports. */
export async function addHostBehindNat(t) {
  const router = await addHost(t, '10.78.0');
  const host = await addHost(t, '192.168.7', router);
  sh('echo 1 >/proc/sys/net/ipv4/ip_forward', router);
  firewall(t, 'type nat hook postrouting priority 100', 'oifname "eth0" masquerade fully-random', router);
  return host;
}
