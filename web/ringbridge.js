// The client library for ringbridge's JSEP socket. It has no dependencies.

export { Call } from './client/call.js';
export { PhoneError } from './client/errors.js';
export { Phone } from './client/phone.js';
