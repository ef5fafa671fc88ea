/**
 * `JSON.stringify`, except that it throws for values that JSON would drop or corrupt. It allows a property that is
 * `undefined`, which reads back the same, and a value that defines its own `toJSON`.
 */
export function strictJson(value: unknown): string {
  // Stringify first: it throws on cycles, which `findUnsupported` would follow for ever.
  const text = JSON.stringify(value);
  const problem = findUnsupported(value, true);
  if (problem) throw new TypeError(`data${problem}, which JSON cannot carry`);
  return text;
}

/** The path to the first bad value and what it is, such as `.items[2] is a Map`. */
function findUnsupported(value: unknown, useToJson: boolean): string | undefined {
  switch (typeof value) {
    case 'string':
    case 'boolean':
    // A bigint that got past JSON.stringify has a toJSON.
    case 'bigint':
      return undefined;
    case 'number':
      return Number.isFinite(value) ? undefined : ` is ${value}`;
    case 'object':
      return value === null ? undefined : findUnsupportedInObject(value, useToJson);
    default:
      return value === undefined ? ' is undefined' : ` is a ${typeof value}`;
  }
}

function findUnsupportedInObject(value: object, useToJson: boolean): string | undefined {
  const { toJSON } = value as { toJSON?: unknown };
  if (useToJson && typeof toJSON === 'function') {
    if (ArrayBuffer.isView(value)) return ' is bytes';
    if (value instanceof Date && Number.isNaN(value.getTime())) return ' is an invalid Date';
    return findUnsupported(toJSON.call(value), false);
  }
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const problem = findUnsupported(value[index], true);
      if (problem) return `[${index}]${problem}`;
    }
    return undefined;
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) {
    // Built-in types keep their contents where JSON does not look; instances of ordinary classes report "Object".
    const type = Object.prototype.toString.call(value).slice(8, -1);
    if (type !== 'Object') return ` is of type ${type}`;
  }
  for (const name of Object.keys(value)) {
    const field = (value as Record<string, unknown>)[name];
    const problem = field === undefined ? undefined : findUnsupported(field, true);
    if (problem) return `.${name}${problem}`;
  }
  return undefined;
}
