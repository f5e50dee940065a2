import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

import { scratchDirectory } from './programs.js';

/** A new authority, and a certificate from it for `names`, as the keys of the `[tls]` table. */
export function makeCertificate(names = 'DNS:gw.test,IP:127.0.0.1') {
  const directory = scratchDirectory();
  const request = (name, ...args) => {
    const files = ['-keyout', `${name}.key`, '-out', `${name}.pem`];
    execFileSync('openssl', ['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-subj', `/CN=${name}`, ...files, ...args], { cwd: directory, stdio: 'ignore' });
  };
  request('ca');
  request('host', '-CA', 'ca.pem', '-CAkey', 'ca.key', '-addext', `subjectAltName=${names}`, '-addext', 'basicConstraints=CA:FALSE');
  return { ca: join(directory, 'ca.pem'), certificate: join(directory, 'host.pem'), key: join(directory, 'host.key') };
}
