import { extensionOf } from '../../src/core/extension.js';

/** Sends an event with fields that `publish` would not write, as the library's own parts and other clients do. */
export const sendPacket = (bus, channel, fields = {}) =>
  extensionOf(bus).sendPacket({ kind: 'event', channel, body: Buffer.from('1'), headers: {}, ...fields });
