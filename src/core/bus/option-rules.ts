import type { Credentials, TlsOptions } from '../adapter/contract.js';
import { codecsRule } from '../codecs/codecs.js';
import { checkOptions, isRecord, type Rule, type Rules, rule } from '../options/check-options.js';
import type {
  BackoffOptions,
  CloseOptions,
  ConnectOptions,
  PublishOptions,
  RequestManyOptions,
  RequestOptions,
  RespondOptions,
  SubscribeOptions,
} from './options.js';

/** MQTT and AMQP both count unacknowledged messages in 16 bits. */
export const MAX_PREFETCH = 65_535;

/** An object whose own options are checked in turn. */
const nested = (owner: string, rules: Record<string, Rule>): Rule => ({
  expected: 'an object',
  accepts: (value) => {
    if (isRecord(value)) checkOptions(owner, value, rules);
    return isRecord(value);
  },
});

const matching = (pattern: RegExp, expected: string): Rule => ({
  expected,
  accepts: (value) => typeof value === 'string' && pattern.test(value),
});

const { string } = rule;
const pem: Rule = {
  expected: 'PEM, as a string or bytes',
  accepts: (value) => [value].flat().every((one) => typeof one === 'string' || one instanceof Uint8Array),
};
const delivery = rule.oneOf('at-least-once', 'at-most-once');
const concurrency = rule.integer(1, MAX_PREFETCH);

const backoff = (owner: string): Rule =>
  nested(owner, {
    attempts: rule.either(rule.integer(1), rule.oneOf(Number.POSITIVE_INFINITY)),
    delay: rule.delay,
    factor: {
      expected: 'a number of at least 1',
      accepts: (value) => Number.isFinite(value) && (value as number) >= 1,
    },
    maxDelay: rule.delay,
  } satisfies Rules<BackoffOptions>);

const dedupeStore: Rule = {
  expected: 'an object with the methods has and add, and release if it has claim',
  accepts: (value) =>
    rule.withMethods('has', 'add', ...(Object(value).claim ? ['claim', 'release'] : [])).accepts(value),
};

export const credentialsRule = nested('credentials', {
  username: string,
  password: string,
} satisfies Rules<Credentials>);

export const groupRule = matching(/^[\w.-]{1,100}$/, 'from 1 to 100 letters, digits, "_", "." and "-"');

export const connectRules: Rules<ConnectOptions> = {
  clientId: matching(/^[ -~]{1,200}$/, 'from 1 to 200 printable ASCII characters'),
  tls: nested('tls', {
    ca: pem,
    cert: pem,
    key: pem,
    passphrase: string,
    servername: rule.text,
    rejectUnauthorized: rule.boolean,
  } satisfies Rules<TlsOptions>),
  credentials: rule.either(rule.function, credentialsRule),
  connectTimeout: rule.duration,
  reconnect: rule.either(rule.boolean, backoff('reconnect')),
  codecs: codecsRule,
  bigIntegers: rule.oneOf('bigint', 'string'),
  logger: rule.withMethods('warn', 'error'),
  maxMessageBytes: rule.integer(1),
  maxPending: rule.integer(1),
  outbox: rule.withMethods('append', 'read', 'remove', 'setAside'),
};

export const publishRules: Rules<PublishOptions> = {
  headers: {
    expected: 'a plain object of strings',
    accepts: (value) => Object.prototype.toString.call(value) === '[object Object]',
  },
  key: rule.text,
  id: rule.text,
  contentType: rule.text,
  delivery,
  retain: rule.boolean,
  ttl: rule.duration,
  timeout: rule.duration,
  signal: rule.signal,
};

// A retained request would reach every later subscriber, long after its requester has gone.
const { retain: _retain, ...sendRules } = publishRules;

export const requestRules: Rules<RequestOptions> = {
  ...sendRules,
  replyTo: rule.text,
  correlationId: matching(/^[ -~]{1,255}$/, 'from 1 to 255 printable ASCII characters'),
};

export const requestManyRules: Rules<RequestManyOptions> = { ...requestRules, count: rule.integer(1) };

export const subscribeRules: Rules<SubscribeOptions> = {
  group: groupRule,
  exclusive: rule.boolean,
  from: rule.oneOf('latest', 'earliest'),
  filter: rule.either(string, rule.function),
  concurrency,
  prefetch: rule.integer(1, MAX_PREFETCH),
  ack: rule.oneOf('auto', 'manual'),
  retry: rule.either(rule.oneOf(false), backoff('retry')),
  deadLetter: rule.either(rule.text, rule.oneOf(false)),
  maxDeliveries: rule.integer(1),
  dedupe: rule.either(rule.boolean, nested('dedupe', { window: rule.integer(1), store: dedupeStore })),
  delivery,
  signal: rule.signal,
};

export const respondRules: Rules<RespondOptions> = { broadcast: rule.boolean, concurrency, signal: rule.signal };

export const closeRules: Rules<CloseOptions> = { timeout: rule.delay };
