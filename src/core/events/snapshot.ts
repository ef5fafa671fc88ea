type Fields = Record<string, unknown>;

/** Whether `value` is a plain object: an object literal from any realm, or an object without a prototype. */
export function isPlain(value: unknown): value is Fields {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || !prototype || !Object.getPrototypeOf(prototype);
}

/** Whether `value` keeps its data in its own fields, unlike an array, a `Map`, a `Date` or an `Error`. */
export function isStructure(value: unknown): value is Fields {
  return isPlain(value) || Object.prototype.toString.call(value) === '[object Object]';
}

/**
 * Deep-copies the own fields of `source`, preserving cycles and shared references. Nested instances of other classes
 * are not copied, since a copy would lose their private state.
 */
export function snapshot(source: object, freeze: boolean): Fields {
  const root = copyFields(source);
  for (const key in root) {
    if (typeof root[key] === 'object' && root[key] !== null) return copyNested(source, root, freeze);
  }
  return freeze ? Object.freeze(root) : root;
}

/** As {@link snapshot}, for a value of any kind. */
export function frozenCopy(value: unknown): unknown {
  return snapshot({ value }, true).value;
}

function copyFields(source: object): Fields {
  // A spread stops a "__proto__" field from setting the prototype, but V8 is slow to freeze the result.
  return Object.hasOwn(source, '__proto__') ? { ...source } : Object.assign({} as Fields, source);
}

function copyNested(source: object, root: Fields, freeze: boolean): Fields {
  const copies = new Map<object, object>().set(source, root);
  const copyOf = (value: unknown): unknown => {
    if (typeof value !== 'object' || value === null) return value;
    const copy = copies.get(value) ?? shallowCopy(value);
    if (copy) copies.set(value, copy);
    return copy ?? value;
  };
  // The map is also the work list, so that no depth of nesting overflows the stack.
  for (const copy of copies.values()) {
    if (copy instanceof Map) {
      for (const [key, value] of copy) copy.set(key, copyOf(value));
    } else if (copy instanceof Set) {
      const members = [...copy];
      copy.clear();
      for (const member of members) copy.add(copyOf(member));
    } else if (Array.isArray(copy)) {
      for (let index = 0; index < copy.length; index++) copy[index] = copyOf(copy[index]);
    } else if (isPlain(copy)) {
      for (const key of Object.keys(copy)) copy[key] = copyOf(copy[key]);
    }
    if (freeze && !ArrayBuffer.isView(copy)) Object.freeze(copy);
  }
  return root;
}

function shallowCopy(value: object): object | undefined {
  if (Array.isArray(value)) return [...value];
  if (isPlain(value)) return copyFields(value);
  const kind = value.constructor;
  if (kind === Date || kind === Map || kind === Set) return new (kind as new (from: object) => object)(value);
  if (value instanceof ArrayBuffer) return value.slice(0);
  // A Buffer's own `slice` shares its memory. The one that typed arrays inherit copies, and keeps the class.
  if (ArrayBuffer.isView(value) && Symbol.iterator in value) return Uint8Array.prototype.slice.call(value);
  return undefined;
}
