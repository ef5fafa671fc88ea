import { isPromiseLike } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import { printable } from '../errors/text.js';

interface Issue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

type Result<Output> = { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] };

/** The part of Standard Schema, version 1, that patchbus uses. Schemas of zod, valibot and arktype fit it. */
export interface Schema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly version: 1;
    readonly validate: (value: unknown) => Result<Output> | Promise<Result<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

export function isSchema(value: unknown): value is Schema {
  return typeof (value as Schema | undefined)?.['~standard']?.validate === 'function';
}

const ISSUES_SHOWN = 5;

/**
 * Returns the schema's output for `value`, or throws `VALIDATION` naming the invalid fields. The result is a promise
 * only if the schema is asynchronous.
 *
 * @param subject Names the value in the error, such as `'The data on "orders/created"'`.
 */
export function validate(
  schema: Schema,
  value: unknown,
  subject: () => string,
): { value: unknown } | Promise<{ value: unknown }> {
  const unwrap = (result: Result<unknown>): { value: unknown } => {
    if (!result.issues) return result;
    const shown = result.issues.slice(0, ISSUES_SHOWN).map(describeIssue).join('; ');
    const more = result.issues.length > ISSUES_SHOWN ? `; and ${result.issues.length - ISSUES_SHOWN} more` : '';
    const text = `${subject()} does not fit its schema: ${printable(shown)}${more}.`;
    throw new MessagingError('VALIDATION', text, { cause: result.issues });
  };
  const result = schema['~standard'].validate(value);
  return isPromiseLike(result) ? Promise.resolve(result).then(unwrap) : unwrap(result);
}

function describeIssue({ path, message }: Issue): string {
  const field = path?.map((step) => String(typeof step === 'object' ? step.key : step)).join('.');
  return field ? `${field}: ${message}` : message;
}
