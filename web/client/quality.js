/**
 * @typedef {object} CallQuality
 * @property {number} loss a share of all packets so far
 * @property {number} jitterMs
 * @property {number} roundTripMs
 * @property {number} microphoneLevel from 0 to 1
 * @property {number} speakerLevel from 0 to 1
 */

/**
 * @param {RTCPeerConnection} connection
 * @returns {Promise<CallQuality>}
 */
export async function measure(connection) {
  const quality = { loss: 0, jitterMs: 0, roundTripMs: 0, microphoneLevel: 0, speakerLevel: 0 };
  for (const report of (await connection.getStats()).values()) {
    if (report.type === 'inbound-rtp' && report.kind === 'audio') {
      const lost = Math.max(report.packetsLost ?? 0, 0);
      quality.loss = lost / Math.max(lost + report.packetsReceived, 1);
      quality.jitterMs = (report.jitter ?? 0) * 1000;
      quality.speakerLevel = report.audioLevel ?? 0;
    } else if (report.type === 'candidate-pair' && report.nominated) {
      quality.roundTripMs = (report.currentRoundTripTime ?? 0) * 1000;
    } else if (report.type === 'media-source' && report.kind === 'audio') {
      quality.microphoneLevel = report.audioLevel ?? 0;
    }
  }
  return quality;
}
