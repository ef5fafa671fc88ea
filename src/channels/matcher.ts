/** Whether a valid pattern matches a channel. To try many patterns at once, use a {@link Matcher}. */
export function matches(pattern: string, channel: string): boolean {
  const wanted = pattern.split('/');
  const levels = channel.split('/');
  for (let index = 0; index < wanted.length; index++) {
    const level = wanted[index];
    if (level === '#') return true;
    if (index >= levels.length) return false;
    if (level === '*') return true;
    if (level !== '+' && level !== levels[index]) return false;
  }
  return wanted.length === levels.length;
}

/** A pattern's levels with a final `*` spelt `+/#`, which leaves two kinds of wildcard. */
export function patternLevels(pattern: string): string[] {
  const levels = pattern.split('/');
  if (levels.at(-1) === '*') levels.splice(-1, 1, '+', '#');
  return levels;
}

class Level<T> {
  children: Map<string, Level<T>> | undefined;
  values: Set<T> | undefined;
}

/** Finds the values whose patterns match a channel, at a cost that does not grow with the number of patterns. */
export class Matcher<T> {
  readonly #root = new Level<T>();

  add(pattern: string, value: T): void {
    let node = this.#root;
    for (const level of patternLevels(pattern)) {
      node.children ??= new Map();
      const child = node.children.get(level) ?? new Level<T>();
      node.children.set(level, child);
      node = child;
    }
    node.values ??= new Set();
    node.values.add(value);
  }

  delete(pattern: string, value: T): void {
    remove(this.#root, patternLevels(pattern), 0, value);
  }

  /** A value comes once for each of its patterns that matches, in no set order. */
  match(channel: string): T[] {
    const found: T[] = [];
    collect(this.#root, channel, 0, found);
    return found;
  }

  /** Whether some channel matches both `pattern` and a pattern held here. */
  overlaps(pattern: string): boolean {
    return intersects(this.#root, patternLevels(pattern), 0);
  }
}

/** `start` is where the next level begins; it lies past the end of `channel` when none is left. */
function collect<T>(node: Level<T>, channel: string, start: number, found: T[]): void {
  const { children } = node;
  const rest = children?.get('#')?.values;
  if (rest) for (const value of rest) found.push(value);
  if (start > channel.length) {
    if (node.values) for (const value of node.values) found.push(value);
    return;
  }
  if (!children) return;
  const slash = channel.indexOf('/', start);
  const end = slash < 0 ? channel.length : slash;
  const level = channel.slice(start, end);
  // A foreign channel may hold a literal "+" or "#", which must not pick the wildcard's branch a second time.
  const exact = level === '+' || level === '#' ? undefined : children.get(level);
  if (exact) collect(exact, channel, end + 1, found);
  const any = children.get('+');
  if (any) collect(any, channel, end + 1, found);
}

/** Returns whether `node` is left empty, so that its parent drops it. */
function remove<T>(node: Level<T>, levels: readonly string[], index: number, value: T): boolean {
  const level = levels[index];
  if (level === undefined) {
    node.values?.delete(value);
  } else {
    const child = node.children?.get(level);
    if (child && remove(child, levels, index + 1, value)) node.children?.delete(level);
  }
  return !node.values?.size && !node.children?.size;
}

function intersects<T>(node: Level<T>, levels: readonly string[], index: number): boolean {
  const { children, values } = node;
  const level = levels[index];
  if (children?.has('#')) return true;
  if (level === undefined) return Boolean(values?.size);
  if (level === '#') return Boolean(values?.size || children?.size);
  const candidates = level === '+' ? [...(children?.values() ?? [])] : [children?.get(level), children?.get('+')];
  return candidates.some((child) => child !== undefined && intersects(child, levels, index + 1));
}
