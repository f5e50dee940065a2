// Video between browsers and a door station, judged by the frames that each end decodes.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { hearEachOther } from './support/audio.js';
import { openPhone } from './support/browser.js';
import { Camera, colourOf } from './support/camera.js';
import { startGateway } from './support/gateway.js';
import { firewall } from './support/network.js';
import { openPage } from './support/page.js';
import { callTrunk, setUp } from './support/scenes.js';
import { until } from './support/wait.js';

// Chromium's fake camera shows a green field.
const SMALL = { video: { width: 320, height: 240, frameRate: 15 } };
const FAST_UPDATE = '<media_control><vc_primitive><to_encoder><picture_fast_update/></to_encoder></vc_primitive></media_control>';

const videoStats = (phone) => phone.run(async () => [...(await window.call.peerConnection.getStats()).values()].find(({ type, kind }) => type === 'inbound-rtp' && kind === 'video'));

/** Waits until the picture moves and has this colour. */
async function sees(phone, colour) {
  const look = () => {
    const video = window.call?.video ?? document.querySelector('video');
    const canvas = new OffscreenCanvas(1, 1).getContext('2d');
    canvas.drawImage(video, 0, 0, 8, 8, 0, 0, 1, 1);
    return { pixel: [...canvas.getImageData(0, 0, 1, 1).data], frames: video.getVideoPlaybackQuality().totalVideoFrames };
  };
  await phone.run('window.call && !call.video.isConnected && void document.body.append(call.video)');
  let first;
  await until(`a moving ${colour} picture`, async () => {
    const { pixel, frames } = await phone.run(look);
    assert.equal(colourOf(pixel), colour);
    return frames > (first = Math.min(first ?? frames, frames)) + 10;
  });
}

for (const codec of ['VP8', 'H264']) {
  test(`${codec} is decoded at both ends, from early media on, and recovers after loss`, async (t) => {
    const { gateway, phone, trunk, rtp } = await setUp(t, 'chromium', {}, SMALL);
    const camera = await Camera.open(t, codec);
    await phone.dial('9001', { video: true });
    const invite = await trunk.gets('INVITE');
    const sdp = rtp.sdp() + camera.sdp(invite.body);
    trunk.reply(invite, 183, { sdp });
    await phone.reaches('early');
    await phone.sees('call.peerConnection.connectionState', 'connected');
    await camera.show('red', invite.body);
    await sees(phone, 'red');

    const dialog = await trunk.answer(invite, { sdp: () => sdp, play: (offer) => rtp.play(offer) });
    await hearEachOther(phone, rtp);
    await camera.watch();
    assert.equal((await dialog.request('INFO', { sdp: FAST_UPDATE, headers: { 'Content-Type': 'application/media_control+xml' } }).final()).status, 200);
    await camera.sees('green');

    // ffmpeg sends no second key frame, so only the gateway's retransmissions can keep the picture going.
    const mend = firewall(t, 'type filter hook input priority 0', 'udp sport 10000 udp length > 600 numgen inc mod 10 0 drop');
    await until('retransmissions', async () => (await videoStats(phone)).retransmittedPacketsReceived > 5);
    mend();
    await sees(phone, 'red');

    for (const request of trunk.requests('INFO')) await trunk.accepts(request.method);
    camera.losses = 5;
    assert.match((await trunk.accepts('INFO')).body, /picture_fast_update/);
    await camera.show('blue');
    await sees(phone, 'blue');
    await dialog.bye();
    await gateway.isIdle();
  });
}

test('a door station adds video to a call, removes it, and adds it again on the same line', async (t) => {
  const { gateway, phone, rtp, dialog } = await callTrunk(t, 'chromium');
  const camera = await Camera.open(t, 'VP8');
  for (const colour of ['red', 'blue']) {
    await camera.show(colour, (await dialog.request('INVITE', { sdp: rtp.sdp() + camera.sdp() }).final()).body);
    await sees(phone, colour);
    assert.match((await dialog.request('INVITE', { sdp: rtp.sdp() + camera.sdp(undefined, 0) }).final()).body, /^m=video 0 /m);
    await phone.sees('call.hasVideo', false);
    await hearEachOther(phone, rtp);
  }
  assert.deepEqual(await phone.run('call.peerConnection.remoteDescription.sdp.match(/^m=\\w+/gm)'), ['m=audio', 'm=video']);
  rtp.assertOneStream();
  await dialog.bye();
  await gateway.isIdle();
});

test('with a trunk that refuses video, the call goes on with audio and the camera goes off', async (t) => {
  const { phone, trunk, rtp } = await callTrunk(t, 'chromium');
  const refusal = assert.rejects(phone.run('call.setCamera(true)'), /cannot take video/);
  await trunk.accepts('INVITE', { sdp: `${rtp.sdp()}m=video 0 RTP/AVP 96\r\n` });
  await refusal;
  assert.deepEqual(await phone.run('[call.hasVideo, call.isCameraOn]'), [false, false]);
  await hearEachOther(phone, rtp);
});

test('the page adds video to a call with another browser, keeps it over a reload, and ends it', async (t) => {
  await startGateway(t);
  const bob = await openPhone(t, 'chromium', { user: 'bob', hertz: 900, ...SMALL });
  const alice = await openPage(t, 'chromium');
  await alice.dial('bob');
  await bob.answer();
  await alice.press('Camera on');
  await bob.sees('call.hasVideo', true);
  await bob.run('call.setCamera(true)');
  await sees(alice, 'green');
  await alice.screenshot('video');
  await bob.page.bringToFront();
  await sees(bob, 'green');

  await alice.page.bringToFront();
  await alice.page.reload();
  await sees(alice, 'green');
  await alice.press('End video');
  await bob.sees('[call.hasVideo, call.isCameraOn]', [false, false]);
  await hearEachOther(alice, bob);
});

test('Firefox and Chromium decode each other', async (t) => {
  await startGateway(t);
  const [alice, bob] = [await openPhone(t, 'firefox', SMALL), await openPhone(t, 'chromium', { user: 'bob', hertz: 900, ...SMALL })];
  await alice.dial('bob', { video: true });
  await bob.reaches('incoming');
  await bob.run('call.answer({ video: true })');
  await until('frames at both ends', async () => (await videoStats(alice)).framesDecoded > 20 && (await videoStats(bob)).framesDecoded > 20);
  await hearEachOther(alice, bob);
});
