import type { Schema } from '../../core/channels/standard-schema.js';
import { MessagingError, wrapError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { unescaped } from '../../core/options/broker-url.js';
import { isRecord } from '../../core/options/check-options.js';
import type { AsyncApiOptions } from './options.js';

type JsonSchema = Record<string, unknown>;

/** The part of Standard JSON Schema, version 1, that is used here. */
interface Convertible {
  readonly vendor?: string;
  readonly jsonSchema?: { input?(options: { target: string }): unknown };
}

const DEFINITIONS = ['definitions', '$defs'];
/** Keywords whose keys are the user's names, and not keywords. */
const NAMED = new Set([...DEFINITIONS, 'properties', 'patternProperties', 'dependencies']);
/** Keywords whose values are literal data, where "$ref" is not a reference. */
const LITERAL = new Set(['const', 'default', 'enum', 'examples']);

/**
 * The JSON Schema of the payload on the wire. That is the schema's input type, since a value is sent as it was given.
 *
 * @param subject Names the schema in errors, at the start of a sentence.
 */
export function jsonSchemaOf(schema: Schema, subject: string, convert: AsyncApiOptions['toJsonSchema']): JsonSchema {
  const { vendor, jsonSchema } = schema['~standard'] as Convertible;
  let result: unknown;
  try {
    result = convert?.(schema) ?? jsonSchema?.input?.({ target: 'draft-07' });
    // Copy it through JSON, which also removes any methods or symbols that the schema library attached.
    if (isRecord(result) && !(result instanceof Promise)) return JSON.parse(JSON.stringify(result));
  } catch (cause) {
    const hint = 'Describe it with the option "toJsonSchema"';
    throw wrapError(`${subject} cannot be written as JSON Schema`, cause, 'UNSUPPORTED', hint);
  }
  if (result !== undefined) {
    const text = `${subject} was not converted: "toJsonSchema" must return a plain object.`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  const hint =
    vendor === 'valibot'
      ? 'Wrap it in toStandardJsonSchema() from @valibot/to-json-schema, or convert'
      : `Upgrade ${vendor ? quote(vendor) : 'its library'}, or convert`;
  const text = `${subject} does not offer Standard JSON Schema. ${hint} it with the option "toJsonSchema".`;
  throw new MessagingError('UNSUPPORTED', text);
}

/**
 * The entries of `components.schemas` for one schema: the schema under `id`, and one for each of its definitions.
 * References are rewritten from the schema's own root to the document's root.
 */
export function asComponents(id: string, schema: JsonSchema): Record<string, JsonSchema> {
  const { $schema: _dialect, $id: _base, ...root } = schema;
  const parts = new Map<string, unknown>([[id, root]]);
  const moved = new Map<string, string>();
  for (const keyword of DEFINITIONS) {
    for (const [name, definition] of Object.entries(root[keyword] ?? {})) {
      let key = `${id}.${name.replace(/[^\w-]/g, '_')}`;
      while (parts.has(key)) key += '_';
      parts.set(key, definition);
      moved.set(`${keyword}/${name}`, key);
    }
    delete root[keyword];
  }

  const repoint = (ref: string): string => {
    if (ref !== '#' && !ref.startsWith('#/')) return ref;
    const steps = ref.split('/').slice(1);
    const key = moved.get(steps.slice(0, 2).map(pointerStep).join('/'));
    return ['#/components/schemas', ...(key ? [key, ...steps.slice(2)] : [id, ...steps])].join('/');
  };
  const rebase = (node: unknown): unknown => {
    if (Array.isArray(node)) return node.map(rebase);
    if (!isRecord(node)) return node;
    return mapValues(node, (value, keyword) => {
      if (keyword === '$ref' && typeof value === 'string') return repoint(value);
      if (NAMED.has(keyword) && isRecord(value)) return mapValues(value, rebase);
      return LITERAL.has(keyword) ? value : rebase(value);
    });
  };
  return mapValues(Object.fromEntries(parts), rebase) as Record<string, JsonSchema>;
}

function mapValues(record: JsonSchema, change: (value: unknown, key: string) => unknown): JsonSchema {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, change(value, key)]));
}

/** Decodes one segment of a JSON Pointer in a URI fragment, leniently because not every library escapes "%". */
function pointerStep(step: string): string {
  return unescaped(step).replaceAll('~1', '/').replaceAll('~0', '~');
}
