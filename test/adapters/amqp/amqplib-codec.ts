/** amqplib's own encoder and decoder, which its package does not export. */
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const require = createRequire(import.meta.url);
const load = (file) => require(join(dirname(require.resolve('amqplib')), 'lib', file));

export const Args = load('api_args.js');
export const defs = load('defs.js');
export const { decodeFrame, makeBodyFrame, parseFrame } = load('frame.js');
