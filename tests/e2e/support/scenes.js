// The openings that many tests share.

import { hearEachOther } from './audio.js';
import { openPhone } from './browser.js';
import { startGateway } from './gateway.js';
import { Rtp } from './rtp.js';
import { SipPeer } from './sip.js';

/** A gateway, alice in a browser, and a scripted trunk. `client` is a browser's kind, or opens another client. */
export async function setUp(t, client, config = {}, options = {}) {
  const gateway = await startGateway(t, config);
  const phone = await (typeof client === 'function' ? client(t) : openPhone(t, client, options));
  return { gateway, phone, trunk: await SipPeer.open(t, 5070), rtp: await Rtp.open(t, { hertz: 450 }) };
}

/** The same, with alice and the trunk hearing each other. */
export async function callTrunk(t, ...settings) {
  const scene = await setUp(t, ...settings);
  await scene.phone.dial('9001');
  const invite = await scene.trunk.gets('INVITE');
  const dialog = await scene.trunk.answer(invite, scene.rtp);
  await scene.phone.reaches('active');
  await hearEachOther(scene.phone, scene.rtp);
  return { ...scene, invite, dialog };
}

/** Alice dials and gives up while it rings. Returns the INVITE, whose CANCEL has been accepted. */
export async function cancelWhileItRings(phone, trunk) {
  await phone.dial('9001');
  const invite = await trunk.gets('INVITE');
  trunk.reply(invite, 180);
  await phone.reaches('ringing');
  await phone.hangUp();
  await trunk.accepts('CANCEL');
  return invite;
}
