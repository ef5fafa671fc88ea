import type { Gate } from '../../access/gate.js';
import type { Speaker, Speakers } from '../../transport/upgrades.js';
import { type DialectClass, Line } from './line.js';
import { Version1 } from './version-1.js';
import { Version2 } from './version-2.js';

/** The subprotocols of WAMP. Throws `UNSUPPORTED` if the bus cannot carry what they add to a message. */
export function wampSpeakers(gate: Gate): Speakers {
  gate.extension.require('headers', 'the option "wamp"');
  const speaker =
    (dialect: DialectClass): Speaker =>
    (request, ws, socket) =>
      new Line(gate, request, ws, socket, dialect);
  return new Map([
    ['wamp.2.json', speaker(Version2)],
    ['wamp', speaker(Version1)],
    // Some version 1 clients offer no subprotocol.
    ['', speaker(Version1)],
  ]);
}
