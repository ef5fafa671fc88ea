import { setImmediate } from 'node:timers/promises';
import { describeConformance } from 'patchbus/conformance';
import { memory } from 'patchbus/memory';
import { describe, it } from 'vitest';
import { gatewayTarget } from './targets.js';

let calls = 0;
/** Every other verdict comes late, so that any step which does not wait for its turn overtakes. */
const unevenly = () => (calls++ % 2 === 0 ? true : setImmediate(true));

const plain = await gatewayTarget('a gateway on the memory broker', memory());
const slow = await gatewayTarget('the same, with an asynchronous authorize', memory(), { authorize: unevenly });

describeConformance({ ...plain, flood: true }, { describe, it });
describe.concurrent('concurrently', () => describeConformance({ ...slow, restart: undefined }, { describe, it }));
