// The manual's examples, run as they are written.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

import { build } from 'esbuild';

import { hearEachOther } from './support/audio.js';
import { ORIGIN, openTab } from './support/browser.js';
import { BINARY, startGateway } from './support/gateway.js';
import { scratchDirectory } from './support/programs.js';
import { Rtp } from './support/rtp.js';
import { SipPeer } from './support/sip.js';

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md')).map((name) => `docs/${name}`)];
const read = (page) => readFileSync(join(ROOT, page), 'utf8');
const examples = (page, language) => [...read(page).matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs'))].map(([, text]) => text);
const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' });

test('the npm package has types, and its example makes a call', async (t) => {
  const app = scratchDirectory();
  const packed = run(ROOT, 'npm', 'pack', './web', '--offline', `--pack-destination=${app}`).trim().split('\n').at(-1);
  writeFileSync(join(app, 'package.json'), '{ "type": "module" }');
  run(app, 'npm', 'install', '--offline', '--no-audit', `./${packed}`);
  const [example] = examples('docs/client-library.md', 'js');
  assert.ok(example.trim().split('\n').length <= 10);
  writeFileSync(join(app, 'main.ts'), `${example}// @ts-expect-error a number is not a string\nexport const wrong = () => phone.call(9001);\n`);
  run(app, join(ROOT, 'node_modules/.bin/tsc'), '--noEmit', '--strict', '--target', 'es2022', '--module', 'nodenext', 'main.ts');

  await startGateway(t);
  const [tab, trunk, rtp] = [await openTab(t, 'chromium', ORIGIN), await SipPeer.open(t, 5070), await Rtp.open(t, { hertz: 450 })];
  const { outputFiles } = await build({ stdin: { contents: example, resolveDir: app }, bundle: true, format: 'esm', write: false });
  await tab.page.setBypassCSP(true);
  await tab.page.reload();
  await tab.page.addScriptTag({ content: outputFiles[0].text, type: 'module' });
  await trunk.answer(await trunk.gets('INVITE'), rtp);
  await hearEachOther(tab, rtp);
});

test('every example of configuration is usable', () => {
  const all = PAGES.flatMap((page) => examples(page, 'toml'));
  assert.ok(all.length > 0);
  const path = join(scratchDirectory(), 'example.toml');
  for (const example of all) {
    writeFileSync(path, example);
    assert.match(run(ROOT, BINARY, 'check', '--config', path), /is usable/);
  }
});

test('every link leads to a file and a heading', () => {
  for (const page of PAGES) {
    for (const [, file, anchor] of read(page).matchAll(/\]\(([^)#:]*)(?:#([^)]*))?\)/g)) {
      const target = file ? join(dirname(page), file) : page;
      assert.ok(existsSync(join(ROOT, target)), `${page}: ${file}`);
      const headings = [...read(target).matchAll(/^#+ (.*)/gm)].map(([, words]) => words.toLowerCase().replace(/[^\w -]/g, '').replaceAll(' ', '-'));
      assert.ok(!anchor || headings.includes(anchor), `${page}: ${file}#${anchor}`);
    }
  }
});
