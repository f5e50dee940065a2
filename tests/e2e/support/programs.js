import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { until } from './wait.js';

const scratch = mkdtempSync(join(tmpdir(), 'ringbridge-test-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));

export const scratchDirectory = () => mkdtempSync(join(scratch, 'd'));

const cleanups = new WeakMap();

/** Runs when the test ends, the last registered first. */
export function cleanUp(t, action) {
  if (!cleanups.has(t)) {
    cleanups.set(t, []);
    t.after(async () => {
      for (const step of cleanups.get(t).reverse()) await step();
    });
  }
  cleanups.get(t).push(action);
}

/** Starts a program that is ended with the test. `host` is a network namespace to run it in. */
export function start(t, command, args, { host, stopSignal = 'SIGKILL', ...options } = {}) {
  const [file, ...rest] = [...(host?.prefix ?? []), command, ...args];
  const child = spawn(file, rest, { stdio: ['pipe', 'pipe', 'pipe'], ...options });
  const program = {
    child,
    output: '',
    exited: once(child, 'exit').then(([code]) => code),
    prints: (pattern, limitMs) => until(`${command} to print ${pattern}`, () => program.output.match(pattern), limitMs),
    async stop(signal = stopSignal) {
      child.kill(signal);
      return program.exited;
    },
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (program.output += data));
  cleanUp(t, async () => {
    await program.stop();
    if (process.env.VERBOSE) console.log(`--- ${command}\n${program.output}`);
  });
  return program;
}
