import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { cleanUp, scratchDirectory, start } from './programs.js';
import { sleep, until } from './wait.js';

const CODECS = {
  VP8: { encoder: ['libvpx', '-deadline', 'realtime'], parameters: 'max-fr=15' },
  H264: { encoder: ['libx264', '-profile:v', 'baseline', '-preset', 'ultrafast', '-tune', 'zerolatency', '-x264-params', 'repeat-headers=1'], parameters: 'profile-level-id=42801f;packetization-mode=1' },
};
const DECODER_PORT = 7300;

async function bind(t) {
  const socket = createSocket('udp4');
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  cleanUp(t, () => socket.close());
  return socket;
}

/** Names the strongest of red, green and blue. */
export const colourOf = ([red, green, blue]) => Object.entries({ red, green, blue }).find(([, value]) => value > 0.6 * (red + green + blue))?.[0];

/** A door station's video: plain RTP/AVP with no feedback, encoded and decoded by ffmpeg. */
export class Camera {
  /** The average colour of each frame decoded. */
  frames = [];
  /** How many of its next packets are lost. */
  losses = 0;
  #encoder;
  #target;

  static async open(t, codec) {
    const camera = Object.assign(new Camera(), { t, codec, outer: await bind(t), inner: await bind(t) });
    const isRtp = (packet) => (packet[1] & 127) >= 96;
    camera.outer.on('message', (packet) => isRtp(packet) && camera.inner.send(packet, DECODER_PORT, '127.0.0.1'));
    camera.inner.on('message', (packet) => isRtp(packet) && camera.#forward(packet));
    return camera;
  }

  #forward(packet) {
    if (this.losses > 0) this.losses--;
    else this.outer.send(packet, this.#target, '127.0.0.1');
  }

  /** A media line, which follows the payload type of `offer` if there is one. */
  sdp(offer, port = this.outer.address().port) {
    const type = (this.type = offer?.match(`a=rtpmap:(\\d+) ${this.codec}`)[1] ?? this.type ?? 99);
    return [`m=video ${port} RTP/AVP ${type}`, `a=rtpmap:${type} ${this.codec}/90000`, `a=fmtp:${type} ${CODECS[this.codec].parameters}`, ''].join('\r\n');
  }

  /** Sends one key frame and then only differences, to the video line of `sdp` or as before. */
  async show(colour, sdp) {
    // The pause lets the new SSRC take over with its first packet, as ffmpeg cannot repeat a key frame.
    await this.#encoder?.stop().then(() => sleep(400));
    if (sdp) this.#target = Number(sdp.match(/^m=video (\d+)/m)[1]);
    const source = ['-re', '-f', 'lavfi', '-i', `color=${colour}:size=320x240:rate=15,noise=alls=20:allf=t`];
    const encoding = ['-c:v', ...CODECS[this.codec].encoder, '-g', '9000', '-b:v', '300k'];
    this.#encoder = start(this.t, 'ffmpeg', ['-v', 'error', ...source, ...encoding, '-payload_type', String(this.type), '-f', 'rtp', `rtp://127.0.0.1:${this.inner.address().port}?pkt_size=1100`]);
  }

  /** Starts to decode, in mid-stream. */
  async watch() {
    const path = join(scratchDirectory(), 'video.sdp');
    writeFileSync(path, `v=0\r\nc=IN IP4 127.0.0.1\r\n${this.sdp(undefined, DECODER_PORT)}`);
    const input = ['-protocol_whitelist', 'file,udp,rtp', '-analyzeduration', '500000', '-threads', '1', '-i', path];
    const decoder = start(this.t, 'ffmpeg', ['-v', 'verbose', '-nostats', ...input, '-vf', 'scale=1:1:flags=area', '-fps_mode', 'passthrough', '-pix_fmt', 'rgb24', '-flush_packets', '1', '-f', 'rawvideo', '-']);
    decoder.child.stdout.on('data', (bytes) => {
      for (let at = 0; at + 3 <= bytes.length; at += 3) this.frames.push(colourOf(bytes.subarray(at)));
    });
    await decoder.prints(/jitter buffer size/);
  }

  sees(colour) {
    this.frames.length = 0;
    return until(`ffmpeg to decode ${colour} frames`, () => this.frames.filter((frame) => frame === colour).length >= 10);
  }
}
