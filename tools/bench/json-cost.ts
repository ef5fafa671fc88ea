// `npx tsx tools/bench/json-cost.ts` prints what looking for large integers adds to the decoding of one message.
import { compile, nextMessage } from './programs.js';

const launch = await compile('json-probe');
console.table(await nextMessage(launch(null)));
