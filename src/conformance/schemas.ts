import type { Schema } from '../index.js';

/** A Standard Schema for `{ [field]: number }`, so that the suite needs no schema library. */
export function numberField<Field extends string>(field: Field): Schema<Record<Field, number>> {
  const validate = (value: unknown) =>
    typeof (value as Record<Field, unknown> | null)?.[field] === 'number'
      ? { value: value as Record<Field, number> }
      : { issues: [{ path: [field], message: 'must be a number' }] };
  return { '~standard': { version: 1, validate } };
}
