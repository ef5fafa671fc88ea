import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { checkArgument, checkOptions, type Rule, rule } from '../options/check-options.js';
import { checkPattern, hasWildcard, looksLikeGlob } from './names.js';
import { isSchema, type Schema } from './standard-schema.js';

/** The values that a channel's template names, such as `{ region: 'eu' }`. */
export type Params<Name extends string = string> = Readonly<Record<Name, string>>;

type ParamNames<Template extends string> = string extends Template
  ? string
  : Template extends `${string}{${infer Name}}${infer Rest}`
    ? Name | ParamNames<Rest>
    : never;

/** A channel with schemas, made by {@link channel}. It can be used wherever a channel name can. */
export interface TypedChannel<
  Data extends Schema = Schema,
  Reply extends Schema = Schema,
  Name extends string = string,
> {
  /** As given to {@link channel}. */
  readonly template: string;
  /** The template with its filled values, and `+` for the others. */
  readonly pattern: string;
  /** The values filled in so far. */
  readonly values: Partial<Params<Name>>;
  readonly data: Data | undefined;
  readonly reply: Reply | undefined;
  /** Fills in template parameters. Publishing needs all of them; subscribing treats unfilled ones as `+`. */
  with(values: { readonly [Key in Name]?: string | number }): TypedChannel<Data, Reply, Name>;
}

/** A channel or pattern, plain or typed. */
export type ChannelLike = string | TypedChannel<Schema, Schema, never>;

type Side = 'input' | 'output';
type TypeOf<S, Of extends Side> = S extends Schema ? NonNullable<S['~standard']['types']>[Of] : unknown;

/** A typed channel's payload: `'input'` as it is sent, `'output'` as it is received. */
export type DataOf<C, Of extends Side = 'output'> = C extends { readonly data: infer S }
  ? TypeOf<NonNullable<S>, Of>
  : unknown;

/** A typed channel's reply: `'input'` as it is returned, `'output'` as it is received. */
export type ReplyOf<C, Of extends Side = 'output'> = C extends { readonly reply: infer S }
  ? TypeOf<NonNullable<S>, Of>
  : unknown;

/** The `params` that a typed channel's receivers get. */
export type ParamsOf<C> = C extends { readonly values: infer Values } ? Required<Values> : Params;

const PARAM = /^\{([A-Za-z_]\w*)\}$/;
const schemaRule: Rule = { expected: 'a Standard Schema, from zod, valibot or arktype for example', accepts: isSchema };

/**
 * Makes a channel whose payloads are typed, and checked on send and on receipt. What is sent is the value given;
 * a receiver gets the schema's output.
 *
 * @example
 * const created = channel('orders/{region}/created', { data: z.object({ id: z.number() }) });
 * await bus.subscribe(created, ({ data, params }) => console.log(params.region, data.id));
 * await bus.publish(created.with({ region: 'eu' }), { id: 7 });
 */
export function channel<const Template extends string, Data extends Schema = Schema, Reply extends Schema = Schema>(
  template: Template,
  schemas: { data?: Data; reply?: Reply } = {},
): TypedChannel<Data, Reply, ParamNames<Template>> {
  checkOptions('channel()', schemas, { data: schemaRule, reply: schemaRule });
  checkPattern(template);
  const levels = template.split('/');
  const names = paramNames(template);
  levels.forEach((level, index) => {
    const name = names[index];
    if (name === undefined ? /[{}]/.test(level) : names.indexOf(name) !== index || name === '__proto__') {
      throw invalid(template, 'each parameter must fill its level and have a name of its own, as in "orders/{region}"');
    }
  });

  const build = (values: Record<string, string>): TypedChannel<Data, Reply> => {
    const filled = (name: string): string => (Object.hasOwn(values, name) ? (values[name] as string) : '+');
    const pattern = names.map((name, index) => (name === undefined ? levels[index] : filled(name))).join('/');
    checkPattern(pattern);
    return Object.freeze({
      template,
      pattern,
      values: Object.freeze(values),
      data: schemas.data,
      reply: schemas.reply,
      with: (more: object) => build({ ...values, ...checkValues(template, names, more) }),
    });
  };
  return build({}) as TypedChannel<Data, Reply, ParamNames<Template>>;
}

function checkValues(template: string, names: readonly (string | undefined)[], given: object): Record<string, string> {
  checkArgument('The argument of with()', given, rule.object);
  const values: Record<string, string> = {};
  for (const [name, value] of Object.entries(given)) {
    if (!names.includes(name)) throw invalid(template, `it has no parameter ${quote(name)}`);
    const text = typeof value === 'string' || Number.isFinite(value) ? String(value) : '';
    if (text === '' || text.includes('/') || hasWildcard(text) || looksLikeGlob(text)) {
      throw invalid(
        template,
        `the value of {${name}} must be one non-empty level, without "/", "+", "#" or a "*" at either end`,
      );
    }
    values[name] = text;
  }
  return values;
}

/** The parameter's name for each level of a template, or `undefined` where the level is not a parameter. */
function paramNames(template: string): (string | undefined)[] {
  return template.split('/').map((level) => PARAM.exec(level)?.[1]);
}

function invalid(template: string, why: string): MessagingError {
  return new MessagingError('INVALID_CHANNEL', `The channel ${quote(template)} cannot be used: ${why}.`);
}

export function isTyped(target: unknown): target is TypedChannel {
  return typeof (target as TypedChannel | undefined)?.pattern === 'string';
}

/** The pattern to subscribe to. It is not validated. */
export function patternOf(target: ChannelLike): string {
  return isTyped(target) ? target.pattern : (target as string);
}

/** The name to publish on. It is not validated, except that a typed channel's parameters must all be filled. */
export function nameOf(target: ChannelLike): string {
  if (!isTyped(target)) return target as string;
  if (hasWildcard(target.pattern)) {
    const missing = paramNames(target.template).find(
      (name) => name !== undefined && !Object.hasOwn(target.values, name),
    );
    if (missing) throw invalid(target.template, `fill {${missing}} first, by calling with({ ${missing} })`);
  }
  return target.pattern;
}

export const NO_PARAMS: Params = Object.freeze({});

/** Returns the function that reads a template's parameters out of a channel that it matches. */
export function paramsReader(template: string): (channel: string) => Params {
  const places = paramNames(template).flatMap((name, index) => (name === undefined ? [] : [{ name, index }]));
  if (places.length === 0) return () => NO_PARAMS;
  return (name) => {
    const levels = name.split('/');
    return Object.fromEntries(places.map((place) => [place.name, levels[place.index] ?? '']));
  };
}
