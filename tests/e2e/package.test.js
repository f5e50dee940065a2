// The Debian package, installed in a throw-away copy of this system and run by a real systemd.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { hearEachOther } from './support/audio.js';
import { openPhone } from './support/browser.js';
import { makeCertificate } from './support/certificates.js';
import { BINARY, PASSWORD, writeConfig } from './support/gateway.js';
import { scratchDirectory, start } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { SipPeer } from './support/sip.js';
import { openSocket } from './support/socket.js';
import { sleep, until } from './support/wait.js';

const childOf = (pid) => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();

/** Returns a way to run commands in the booted system, which shares the tests' network. */
async function boot(t, shared) {
  const container = start(t, 'unshare', ['--mount', join(import.meta.dirname, 'support/boot'), scratchDirectory(), shared], { stopSignal: 'SIGTERM' });
  const [, supervisor] = await container.prints(/supervisor (\d+)/);
  const run = (command) => {
    const init = childOf(childOf(supervisor));
    return execFileSync('nsenter', [`--target=${init}`, '--mount', '--pid', '--uts', '--ipc', '--cgroup', '--root', '--wd', 'sh', '-ec', command], { encoding: 'utf8', stdio: 'pipe' });
  };
  await until('systemd to boot', () => {
    assert.equal(container.child.exitCode, null, container.output);
    return run('systemctl is-active systemd-journald');
  });
  return run;
}

test('the package installs, and its service carries a call in its sandbox', async (t) => {
  const [shared, tls] = [scratchDirectory(), makeCertificate()];
  const built = execFileSync(join(import.meta.dirname, '../../scripts/package'), { env: { ...process.env, BINARY }, encoding: 'utf8', stdio: 'pipe' });
  copyFileSync(built.trim(), join(shared, 'ringbridge.deb'));
  mkdirSync(join(shared, 'credentials'));
  for (const file of ['certificate', 'key']) copyFileSync(tls[file], join(shared, 'credentials', file));
  const settings = { user: [{ name: 'alice', password_file: 'credentials/alice' }], tls: { certificate: 'credentials/certificate', key: 'credentials/key' }, web: { tls_listen: '0.0.0.0:443' } };
  writeConfig(settings, join(shared, 'ringbridge.toml'));
  const run = await boot(t, shared);
  const show = (property) => run(`systemctl show --value --property=${property} ringbridge`).trim();

  run('rm -f /etc/dpkg/dpkg.cfg.d/*; dpkg --install /mnt/ringbridge.deb');
  run('man ringbridge | grep -q SIGHUP; man ringbridge-trace | grep -q -e --full; grep -q hangup /usr/share/bash-completion/completions/ringbridge');
  assert.equal(run('systemd-analyze verify /lib/systemd/system/ringbridge.service 2>&1'), '');
  const [, score] = run('systemd-analyze security --offline=true /lib/systemd/system/ringbridge.service').match(/exposure level for ringbridge.service: ([\d.]+)/);
  t.diagnostic(`systemd-analyze security: ${score}`);
  assert.ok(score < 2);
  run('systemctl start ringbridge; systemctl stop ringbridge');

  run(`cat /mnt/ringbridge.toml >/etc/ringbridge/ringbridge.toml; cp /mnt/credentials/* /etc/ringbridge/credentials; echo '${PASSWORD}' >/etc/ringbridge/credentials/alice`);
  run('dpkg --install /mnt/ringbridge.deb; cmp /mnt/ringbridge.toml /etc/ringbridge/ringbridge.toml; systemctl start ringbridge');
  assert.equal(run(`ps -o user= -p ${show('MainPID')}`).trim().slice(0, 7), 'ringbri');
  const [phone, trunk, rtp] = [await openPhone(t, 'chromium'), await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
  await phone.dial('9001');
  const dialog = await trunk.answer(await trunk.gets('INVITE'), rtp);
  await hearEachOther(phone, rtp);
  await until('the status line', () => show('StatusText').startsWith('Taking calls: 1 calls'));
  const fed = show('WatchdogTimestampMonotonic');
  await sleep(1500);
  await until('the watchdog to be fed', () => show('WatchdogTimestampMonotonic') !== fed);

  run('systemctl reload ringbridge');
  await until('the reload', () => run('journalctl -u ringbridge').includes('reloaded the configuration'));
  assert.throws(() => run('echo nonsense >>/etc/ringbridge/ringbridge.toml; systemctl reload ringbridge'));
  run('cat /mnt/ringbridge.toml >/etc/ringbridge/ringbridge.toml');
  const [{ id }] = JSON.parse(run('ringbridge calls --json'));
  await dialog.bye();
  await until("the call's story", () => /^call from user:alice.*\nanswered by trunk:pstn\nended after .*hangup.*\n$/.test(run(`journalctl --output=cat CALL_ID=${id}`)));
  await (await openSocket(t)).logIn('alice', 'guess');
  await until('fail2ban to match', () => run('fail2ban-regex --out ip systemd-journal ringbridge') === '127.0.0.1\n');
  const [, jailFile, jail] = readFileSync(join(import.meta.dirname, '../../docs/operations.md'), 'utf8').match(/`(\/etc\/fail2ban\/\S+)`:\s+```ini\n(.*?)```/s);
  run(`rm /etc/fail2ban/jail.d/*; echo '${jail}' >${jailFile}`);
  assert.match(run('fail2ban-client -d'), /'add', 'ringbridge', 'systemd'[^]*login failed from[^]*nft add rule[^]*'start', 'ringbridge'/);

  run('systemctl stop ringbridge');
  assert.deepEqual([show('Result'), JSON.parse(run('cat /var/log/ringbridge/calls.jsonl')).id], ['success', id]);
  run('dpkg --purge ringbridge; test ! -e /var/lib/ringbridge');
});
