/** A failure whose `message` can be shown to a person as it is. */
export class PhoneError extends Error {
  /**
   * @param {string} code the gateway's `cause` or error `code`, or `microphone`, `camera`, `video` or `connection`
   * @param {string} message
   * @param {number} [status] the SIP status, if there was one
   */
  constructor(code, message, status) {
    super(message);
    this.name = 'PhoneError';
    this.code = code;
    this.status = status;
  }
}

/** @type {Record<string, string>} */
const BY_CAUSE = {
  hangup: 'The other side hung up.',
  cancelled: 'The caller hung up.',
  answered_elsewhere: 'Answered on another device.',
  transferred: 'Transferred.',
  no_answer: 'No answer.',
  no_response: 'The other side does not respond.',
  unreachable: 'The other side cannot be reached.',
  not_logged_in: 'That user is not logged in anywhere.',
  loop: 'The call was going round in a loop.',
  overloaded: 'The gateway is too busy. Try again shortly.',
  shutdown: 'The gateway is shutting down.',
  socket_closed: 'The other side lost its connection.',
  node_lost: 'A part of the gateway failed. Call again.',
  media_timeout: 'The sound stopped arriving.',
};

/** @type {Record<number, string>} */
const BY_STATUS = {
  403: 'That call is not allowed.',
  404: 'There is no such number.',
  408: 'No answer.',
  480: 'The other side is not available.',
  484: 'The number is incomplete.',
  486: 'The line is busy.',
  488: 'The other side cannot take this kind of call.',
  503: 'The service is unavailable. Try again shortly.',
  600: 'The line is busy.',
  603: 'The call was declined.',
  604: 'There is no such number.',
};

/**
 * @param {{status?: number, reason?: string, cause?: string}} ending a `rollback` or `hangup`
 * @returns {PhoneError}
 */
export function explainEnding({ status = 0, reason = '', cause = 'refused' }) {
  const message = BY_CAUSE[cause] ?? BY_STATUS[status] ?? `The call failed: ${status} ${reason}.`;
  return new PhoneError(cause, message, status);
}

/**
 * @param {'microphone' | 'camera'} device
 * @param {unknown} error from `getUserMedia`
 * @returns {PhoneError}
 */
export function explainDevice(device, error) {
  /** @type {Record<string, string>} */
  const byName = {
    NotAllowedError: `The ${device} is blocked. Allow it for this site, then try again.`,
    NotFoundError: `No ${device} was found.`,
    OverconstrainedError: `The chosen ${device} is not there any more.`,
  };
  const message = isSecureContext
    ? (byName[/** @type {Error} */ (error).name] ?? `The ${device} cannot be used. Another program may have it.`)
    : `Browsers allow the ${device} only on HTTPS pages and on localhost.`;
  return new PhoneError(device, message);
}
