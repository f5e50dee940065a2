import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { scratchDirectory, start } from './programs.js';
import { SipPeer } from './sip.js';
import { until } from './wait.js';

/** A real proxy, which record-routes and runs `routing` for each new request. */
export async function startKamailio(t, { port = 5070, ip = '127.0.0.1', modules = [], settings = '', routing, host }) {
  const directory = scratchDirectory();
  const loads = ['tm', 'sl', 'rr', 'pv', 'textops', 'siputils', 'corex', ...modules].map((name) => `loadmodule "${name}.so"`);
  const script = `#!KAMAILIO
    log_stderror=yes
    children=1
    dns=no
    rev_dns=no
    auto_aliases=no
    disable_tcp=yes
    listen=udp:${ip}:${port}
    ${loads.join('\n')}
    ${settings}
    request_route {
      if (is_method("OPTIONS") && !has_totag()) { sl_send_reply("200", "OK"); exit; }
      if (is_method("CANCEL")) { if (t_check_trans()) t_relay(); exit; }
      if (has_totag()) { if (loose_route() || (is_method("ACK") && t_check_trans())) t_relay(); exit; }
      record_route();
      ${routing}
    }`;
  writeFileSync(join(directory, 'kamailio.cfg'), script);
  const program = start(t, 'kamailio', ['-f', join(directory, 'kamailio.cfg'), '-DD', '-E', '-Y', directory, '-w', directory], { stopSignal: 'SIGTERM', host });
  const probe = Object.assign(await SipPeer.open(t, 0, ip === '127.0.0.1' ? ip : '0.0.0.0'), { gateway: { address: ip, port } });
  await until('Kamailio to listen', () => {
    if (program.child.exitCode !== null) throw new Error(program.output);
    probe.dialog('probe').request('OPTIONS');
    return probe.inbox.all.length > 0;
  });
  return program;
}
