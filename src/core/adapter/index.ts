/** `patchbus/adapter`: the contract that an adapter fulfils, and the pieces that adapters share. */

export { Fifo } from '../async/fifo.js';
export { nextTurn } from '../async/next-turn.js';
export { Roster } from '../async/roster.js';
export { abortable, type Deferred, deferred, onAbort, settlesWithin, sleep } from '../async/waiting.js';
export { Matcher, matches, patternLevels } from '../channels/matcher.js';
export { CONTROL_PREFIX, checkChannel, DEAD_LETTER_GROUP, hasWildcard, isInternal } from '../channels/names.js';
export { bytesAsText, toUtf8 } from '../codecs/utf8.js';
export { type ErrorCode, MessagingError } from '../errors/messaging-error.js';
export type { ReportDetails } from '../errors/reporter.js';
export { printable, quote, reasonOf } from '../errors/text.js';
export { type BrokerUrl, parseBrokerUrl, withQueryOptions } from '../options/broker-url.js';
export { checkOptions, type Rule, type Rules, rule } from '../options/check-options.js';
export * from './contract.js';
export { splitHeaders, valuesOf } from './headers.js';
export { encodeData, noResponder } from './packets.js';
