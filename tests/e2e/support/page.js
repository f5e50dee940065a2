import { join } from 'node:path';

import { ORIGIN, openTab } from './browser.js';
import { PASSWORD } from './gateway.js';

/** Handles for the phone page, which find things by their visible words. */
export function usePage(tab) {
  const { page } = tab;
  const find = async (selector, words) => {
    const visible = (among, text) => [...document.querySelectorAll(among)].find((node) => node.checkVisibility() && node.textContent.trim() === text);
    return page.waitForFunction(visible, { polling: 50 }, selector, words);
  };
  return Object.assign(tab, {
    shows: (words) => tab.sees(`document.body.innerText.includes(${JSON.stringify(words)}) || document.body.innerText`, true),
    press: async (words) => (await find('button', words)).click(),
    async type(label, text) {
      await (await find('label', label)).click();
      await page.keyboard.type(text);
    },
    screenshot: (name) => process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true }),
    dial: (number) => tab.type('Number or name', `${number}\n`),
  });
}

export async function openPage(t, browser, { user = 'alice', origin = ORIGIN, hertz } = {}) {
  const tab = usePage(await openTab(t, browser, `${origin}/#${new URLSearchParams({ user, password: PASSWORD })}`, hertz));
  await tab.shows(`Online as ${user}`);
  return tab;
}
