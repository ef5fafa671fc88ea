import type { Admission } from '../../access/admission.js';
import type { Subprotocols } from '../../transport/upgrades.js';
import { WampConnection } from './connection.js';
import { Version1 } from './version-1.js';
import { Version2 } from './version-2.js';

/** Throws `UNSUPPORTED` if the broker cannot carry the headers that WAMP adds to a message. */
export function wampSubprotocols(admission: Admission): Subprotocols {
  admission.extension.require('headers', 'the option "wamp"');
  return new Map([
    ['wamp.2.json', (upgrade) => new WampConnection(admission, upgrade, Version2)],
    ['wamp', (upgrade) => new WampConnection(admission, upgrade, Version1)],
    // Some version 1 clients offer no subprotocol.
    ['', (upgrade) => new WampConnection(admission, upgrade, Version1)],
  ]);
}
