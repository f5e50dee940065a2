import { setTimeout as sleep } from 'node:timers/promises';

export { sleep };

/** Polls until `check` returns something truthy without throwing. The limit is generous: it only ends a failing test. */
export async function until(what, check, limitMs = 15_000) {
  const deadline = Date.now() + limitMs;
  for (let cause; ; await sleep(25)) {
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}${cause ? `: ${cause.message}` : ''}`, { cause });
  }
}

/** Messages as they come. Each can be taken once. */
export class Inbox {
  all = [];
  #taken = new Set();

  push(message) {
    this.all.push(message);
  }

  async take(what, matches, limitMs) {
    const message = await until(what, () => this.all.find((candidate) => !this.#taken.has(candidate) && matches(candidate)), limitMs);
    this.#taken.add(message);
    return message;
  }
}
