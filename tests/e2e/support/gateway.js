import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { cleanUp, scratchDirectory, start } from './programs.js';
import { until } from './wait.js';

export const BINARY = process.env.BINARY ?? fileURLToPath(new URL('../../../target/debug/ringbridge', import.meta.url));
export const PASSWORD = 'correct horse';
export const HOST_IP = '10.77.0.1';

const BASE = {
  domain: 'gw.test',
  sip: { listen: ['udp://127.0.0.1:5060', 'tcp://127.0.0.1:5060'] },
  user: ['alice', 'bob', 'carol'].map((name) => ({ name, password: PASSWORD })),
  trunk: [trunk('pstn', 5070), trunk('backup', 5072)],
  route: [{ match: '9*', to: ['trunk:pstn'] }, { match: '8*', to: ['trunk:backup'] }],
};

export function trunk(name, port, settings = {}) {
  return { name, address: `udp://127.0.0.1:${port}`, accept_from: [`127.0.0.1:${port}`], ...settings };
}

function toml(value) {
  if (Array.isArray(value)) return `[${value.map(toml).join(', ')}]`;
  if (typeof value !== 'object') return JSON.stringify(value);
  return `{ ${Object.entries(value).map(([key, inner]) => `${key} = ${toml(inner)}`).join(', ')} }`;
}

/** Writes the base configuration with `changes`: tables are merged and arrays replaced. */
export function writeConfig(changes = {}, path = join(scratchDirectory(), 'ringbridge.toml')) {
  const merge = (key, value) => (Array.isArray(value) || typeof value !== 'object' ? value : { ...BASE[key], ...value });
  const lines = Object.entries({ ...BASE, ...changes }).map(([key, value]) => `${key} = ${toml(merge(key, value))}\n`);
  writeFileSync(path, lines.join(''));
  return path;
}

export async function startGateway(t, changes = {}, options = {}) {
  const path = options.demo ? undefined : writeConfig(changes);
  const program = start(t, options.binary ?? BINARY, path ? ['--config', path] : [], options);
  const admin = options.admin ?? 'http://127.0.0.1:9090';
  const gateway = Object.assign(program, {
    path,
    get: (route, init) => fetch(admin + route, { headers: options.adminToken && { Authorization: `Bearer ${options.adminToken}` }, ...init }),
    calls: async () => (await gateway.get('/calls')).json(),
    async metric(name) {
      const line = (await (await gateway.get('/metrics')).text()).split('\n').find((candidate) => candidate.startsWith(`${name} `));
      return line === undefined ? undefined : Number(line.slice(name.length));
    },
    isIdle: () =>
      until('both gauges to return to zero', async () => {
        return (await gateway.metric('ringbridge_calls_active')) === 0 && (await gateway.metric('ringbridge_rtp_ports_in_use')) === 0;
      }),
  });
  await until('the gateway to be ready', async () => {
    assert.equal(program.child.exitCode, null, program.output);
    return (await gateway.get('/readyz')).ok;
  });
  cleanUp(t, () => {
    assert.doesNotMatch(program.output, /panicked/);
    assert.ok(!program.output.includes(PASSWORD), 'a password reached the log');
  });
  return gateway;
}
