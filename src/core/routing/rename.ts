import { checkBrokerPattern } from '../channels/names.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';

/**
 * The name on the other side: a pattern that repeats the source's wildcards, one fixed name, or a function of the
 * source's name. Default: the same name.
 */
export type Rename<Context> = string | ((name: string, context: Context) => string);

const isWildcard = (level: string): boolean => level === '+' || level === '*' || level === '#';

/** Returns the function that renames what `pattern` matches. */
export function renamer<Context>(pattern: string, to?: Rename<Context>): (name: string, context: Context) => string {
  if (to === undefined) return (name) => name;
  if (typeof to === 'function') return to;
  checkBrokerPattern(to);
  const source = pattern.split('/');
  const target = to.split('/');
  const wanted = target.filter(isWildcard).join();
  if (wanted === '') return () => to;
  if (wanted !== source.filter(isWildcard).join()) {
    const text = `"to" is ${quote(to)}, but must repeat the wildcards of ${quote(pattern)} in their order, or have none.`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  const indexes = source.flatMap((level, index) => (isWildcard(level) ? [index] : []));
  return (name) => {
    const levels = name.split('/');
    let next = 0;
    const fill = (level: string): string | string[] => {
      if (!isWildcard(level)) return level;
      const index = indexes[next++] as number;
      return levels.slice(index, level === '+' ? index + 1 : undefined);
    };
    return target.flatMap(fill).join('/');
  };
}
