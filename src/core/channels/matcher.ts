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

/** Splits a pattern into levels, rewriting a final `*` as `+/#` so that only two kinds of wildcard remain. */
export function patternLevels(pattern: string): string[] {
  const levels = pattern.split('/');
  if (levels.at(-1) === '*') levels.splice(-1, 1, '+', '#');
  return levels;
}

/** One level of a pattern. Wildcards have their own fields, so most nodes need no `Map` and matching is faster. */
class TrieNode<T> {
  named: Map<string, TrieNode<T>> | undefined;
  /** The child for `+`. */
  singleLevel: TrieNode<T> | undefined;
  /** The child for `#`, which has values but no children. */
  multiLevel: TrieNode<T> | undefined;
  values: Set<T> | undefined;

  get empty(): boolean {
    return !this.values && !this.named && !this.singleLevel && !this.multiLevel;
  }

  child(level: string): TrieNode<T> | undefined {
    return level === '+' ? this.singleLevel : level === '#' ? this.multiLevel : this.named?.get(level);
  }

  setChild(level: string, child: TrieNode<T> | undefined): void {
    if (level === '+') this.singleLevel = child;
    else if (level === '#') this.multiLevel = child;
    else if (child) this.named = (this.named ?? new Map()).set(level, child);
    else if (this.named?.delete(level) && this.named.size === 0) this.named = undefined;
  }
}

/** Finds the values whose patterns match a channel, at a cost that does not grow with the number of patterns. */
export class Matcher<T> {
  readonly #root = new TrieNode<T>();

  add(pattern: string, value: T): void {
    let node = this.#root;
    for (const level of patternLevels(pattern)) {
      const child = node.child(level) ?? new TrieNode<T>();
      node.setChild(level, child);
      node = child;
    }
    node.values ??= new Set();
    node.values.add(value);
  }

  delete(pattern: string, value: T): void {
    remove(this.#root, patternLevels(pattern), 0, value);
  }

  /** Returns the values in no particular order. One that was added under several matching patterns is repeated. */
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

/** `start` is the index in `channel` at which the next level begins, or past its end if no level is left. */
function collect<T>(node: TrieNode<T>, channel: string, start: number, found: T[]): void {
  const { named, singleLevel, multiLevel } = node;
  if (multiLevel?.values) for (const value of multiLevel.values) found.push(value);
  if (start > channel.length) {
    if (node.values) for (const value of node.values) found.push(value);
    return;
  }
  if (!named && !singleLevel) return;
  const slash = channel.indexOf('/', start);
  const end = slash < 0 ? channel.length : slash;
  const exact = named?.get(channel.slice(start, end));
  if (exact) collect(exact, channel, end + 1, found);
  if (singleLevel) collect(singleLevel, channel, end + 1, found);
}

/** Returns whether `node` is left empty, so that its parent drops it. */
function remove<T>(node: TrieNode<T>, levels: readonly string[], index: number, value: T): boolean {
  const level = levels[index];
  if (level === undefined) {
    if (node.values?.delete(value) && node.values.size === 0) node.values = undefined;
  } else {
    const child = node.child(level);
    if (child && remove(child, levels, index + 1, value)) node.setChild(level, undefined);
  }
  return node.empty;
}

function intersects<T>(node: TrieNode<T>, levels: readonly string[], index: number): boolean {
  const level = levels[index];
  if (node.multiLevel) return true;
  if (level === undefined) return node.values !== undefined;
  if (level === '#') return !node.empty;
  const named = level === '+' ? (node.named?.values() ?? []) : [node.child(level)];
  return [...named, node.singleLevel].some((child) => child !== undefined && intersects(child, levels, index + 1));
}
