import { synchronous } from '../async/synchronous.js';
import { compileFilter, type Filter } from './filter.js';

/**
 * Makes one predicate of a `filter` option, which is an OSGi filter or a function.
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
