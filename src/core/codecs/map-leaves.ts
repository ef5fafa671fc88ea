type Container = Record<string | number, unknown>;

/** Where a value is: under `key` in the container at `parent`. The whole data has no `parent`. */
export interface Place {
  readonly parent: Place | undefined;
  readonly key: string | number;
}

const MAX_PATH_STEPS = 16;

/** Such as `data.items[2].id`. A long path loses its middle. */
export function pathOf(place: Place): string {
  let path = '';
  let steps = 0;
  for (let step = place; step.parent; step = step.parent) {
    if (++steps > MAX_PATH_STEPS) return `data…${path}`;
    path = (typeof step.key === 'number' ? `[${step.key}]` : `.${step.key}`) + path;
  }
  return `data${path}`;
}

const hasFields = (value: unknown): boolean => Object.prototype.toString.call(value) === '[object Object]';

/**
 * Copies `data` as far as `twin` has the same shape. Each value that is no object is replaced by what `replace` makes
 * of it and of the value in the same place of `twin`. Neither argument is changed, and `twin` must have no cycle.
 */
export function mapLeaves(
  data: unknown,
  twin: unknown,
  replace: (value: unknown, twinValue: unknown, place: Place) => unknown,
): unknown {
  const root: Container = { data };
  // A work list, because `JSON.parse` accepts nesting that would overflow the stack.
  const work: [copy: Container, twin: Container, place: Place | undefined][] = [[root, { data: twin }, undefined]];
  for (const [copy, twins, parent] of work) {
    for (const key of Array.isArray(twins) ? twins.keys() : Object.keys(twins)) {
      // Assigning to an own field is safe even if its name is "__proto__".
      if (!Object.hasOwn(copy, key)) continue;
      const value = copy[key];
      const other = twins[key];
      if (typeof value !== 'object' || value === null) copy[key] = replace(value, other, { parent, key });
      else if (Array.isArray(value) ? Array.isArray(other) : hasFields(value) && hasFields(other)) {
        copy[key] = Array.isArray(value) ? value.slice() : { ...value };
        work.push([copy[key] as Container, other as Container, { parent, key }]);
      }
    }
  }
  return root.data;
}
