export type { Clock } from './clock.js';
export type {
  BufferOptions,
  DistinctOptions,
  PushStreamFromOptions,
  PushStreamOptions,
  WindowOptions,
} from './options.js';
export { PushSource } from './push-source.js';
export { PushStream } from './push-stream.js';
export { exponentialPushback, fixedPushback, linearPushback, type Pushback } from './pushback.js';
export type { Producer, Streamable } from './sources.js';
export { TestClock } from './test-clock.js';
