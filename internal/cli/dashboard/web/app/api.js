// Requests to the server, with the token.

import { recall, remember } from './storage.js';

/** The server's refusal, or with status 0 its silence. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Moves the token out of the address, which can then be shared or bookmarked. */
export function takeToken() {
  const token = /^#token=(\w+)$/.exec(location.hash)?.[1];
  if (token) {
    remember('token', token);
    history.replaceState(null, '', location.pathname + location.search);
  }
}

/**
 * @template T
 * @param {string} address
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
export async function request(address, signal) {
  const token = recall('token');
  if (!token) throw new Refusal(401, 'Open the address that `hmeter dashboard` printed. It ends in a token.');
  let response, body;
  try {
    response = await fetch(address, { headers: { Authorization: `Bearer ${token}` }, signal });
    body = await response.json();
  } catch {
    throw new Refusal(0, 'The dashboard has stopped. Run `hmeter dashboard` again, and open the address that it prints.');
  }
  if (!response.ok) throw new Refusal(response.status, body.error);
  return body;
}
