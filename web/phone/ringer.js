/** @type {Record<string, {hertz: number, seconds: number, every: number, volume: number}>} */
const SOUNDS = {
  ring: { hertz: 880, seconds: 0.8, every: 2, volume: 0.15 },
  waiting: { hertz: 440, seconds: 0.2, every: 5, volume: 0.05 },
  ringback: { hertz: 425, seconds: 1, every: 4, volume: 0.08 },
};

/** The page's own sounds, one at a time. */
export class Ringer {
  /** @type {AudioContext | undefined} */
  #context;
  /** @type {string | undefined} */
  #playing;
  #stop = () => {};

  /** @param {'ring' | 'waiting' | 'ringback' | undefined} name */
  play(name) {
    if (name === this.#playing) return;
    this.#stop();
    this.#playing = name;
    if (!name) return;
    const { hertz, seconds, every, volume } = SOUNDS[name];
    const context = (this.#context ??= new AudioContext());
    // It stays suspended until the page has had a click.
    void context.resume();
    const buffer = context.createBuffer(1, every * context.sampleRate, context.sampleRate);
    const samples = buffer.getChannelData(0).subarray(0, seconds * context.sampleRate);
    samples.forEach((_, index) => (samples[index] = volume * Math.sin((2 * Math.PI * hertz * index) / context.sampleRate)));
    const source = new AudioBufferSourceNode(context, { buffer, loop: true });
    source.connect(context.destination);
    source.start();
    this.#stop = () => source.stop();
  }
}
