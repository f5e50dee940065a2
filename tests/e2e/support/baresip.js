import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { endOfWav, tone, wav } from './audio.js';
import { PASSWORD } from './gateway.js';
import { scratchDirectory, start } from './programs.js';

/** A real softphone that registers, answers by itself, plays a tone and records what it hears. */
export async function startBaresip(t, { user = 'bob', password = PASSWORD, domain = 'gw.test', hertz = 900, codec = 'PCMU', proxy = '127.0.0.1:5060', ip = '127.0.0.1', account = '', config = '', answers = true, host } = {}) {
  const directory = scratchDirectory();
  const [rate, format] = { opus: [48_000, 'opus/48000/1'], G722: [16_000, 'G722/16000/1'] }[codec] ?? [8000, codec];
  writeFileSync(join(directory, 'tone.wav'), wav(tone(hertz, 60 * rate, rate), rate));
  writeFileSync(join(directory, 'accounts'), `<sip:${user}@${domain}>;auth_pass="${password}";outbound="sip:${proxy}";regint=600;answermode=${answers ? 'auto' : 'manual'};audio_codecs=${format}${account}\n`);
  const modules = ['stdio', 'g711', 'g722', 'opus', 'aufile', 'aubridge', 'sndfile', 'srtp'].map((name) => `module ${name}.so`);
  const settings = ['module_path /usr/lib/baresip/modules', `sip_listen ${ip}:5080`, `net_interface ${ip}`, 'rtp_ports 40000-40100', `audio_source aufile,${directory}/tone.wav`, 'audio_player aubridge,nowhere', 'audio_alert aubridge,alert', `snd_path ${directory}`, 'opus_stereo no', 'opus_sprop_stereo no', 'dns_server 127.0.0.1:53'];
  writeFileSync(join(directory, 'config'), [...settings, ...modules, config, 'module_tmp account.so', 'module_app menu.so', ''].join('\n'));
  const program = start(t, 'stdbuf', ['-o0', 'baresip', '-f', directory, ...(process.env.VERBOSE ? ['-s'] : [])], { host });
  await program.prints(/200 OK.*binding/);
  const command = (line) => program.child.stdin.write(`/${line}\n`);
  return Object.assign(program, {
    hertz,
    command,
    dial: (to) => command(`dial sip:${to}@${domain}`),
    sound: () => endOfWav(readFileSync(join(directory, readdirSync(directory).filter((name) => name.endsWith('-dec.wav')).sort().at(-1))), 0.4),
  });
}
