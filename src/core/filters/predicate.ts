import { synchronous } from '../async/synchronous.js';
import { compileFilter, type Filter } from './filter.js';

/**
 * Turns a `filter` option, which is an OSGi filter string or a function, into a predicate.
 *
 * @param apply Runs a compiled filter on the subject's properties and topic.
 */
export function predicateOf<Subject>(
  filter: string | ((subject: Subject) => boolean) | undefined,
  apply: (test: Filter, subject: Subject) => boolean,
): ((subject: Subject) => boolean) | undefined {
  if (filter === undefined || typeof filter === 'function') return filter && synchronous('filter', filter);
  const test = compileFilter(filter);
  return (subject) => apply(test, subject);
}
