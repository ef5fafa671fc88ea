import { setImmediate } from 'node:timers/promises';
import { memory } from 'patchbus/memory';
import { describeTargets } from '../../support/conformance.js';
import { gatewayTarget } from './targets.js';

let calls = 0;
/** Every second decision comes late, so that a step which does not wait for earlier ones overtakes them. */
const unevenly = () => (calls++ % 2 === 0 ? true : setImmediate(true));

const plain = await gatewayTarget('a gateway on the memory broker', memory());
const slow = await gatewayTarget('the same, with an asynchronous authorize', memory(), { authorize: unevenly });

describeTargets({ ...plain, flood: true }, { ...slow, restart: undefined });
