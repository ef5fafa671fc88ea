import type { Admission } from '../../access/admission.js';
import type { SubprotocolHandler, Subprotocols } from '../../transport/upgrades.js';
import { type DialectClass, WampConnection } from './connection.js';
import { Version1 } from './version-1.js';
import { Version2 } from './version-2.js';

/** The subprotocols of WAMP. Throws `UNSUPPORTED` if the bus cannot carry what they add to a message. */
export function wampSubprotocols(admission: Admission): Subprotocols {
  admission.extension.require('headers', 'the option "wamp"');
  const speaker =
    (dialect: DialectClass): SubprotocolHandler =>
    (request, ws, socket) =>
      new WampConnection(admission, request, ws, socket, dialect);
  return new Map([
    ['wamp.2.json', speaker(Version2)],
    ['wamp', speaker(Version1)],
    // Some version 1 clients offer no subprotocol.
    ['', speaker(Version1)],
  ]);
}
