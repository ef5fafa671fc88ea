/** Exclude and eligible lists. They travel with the message, so every gateway on the broker applies them. */
import { quote } from '../../../core/errors/text.js';
import { isRecord } from '../../../core/options/check-options.js';
import { ClientError } from '../../client-error.js';
import type { Content } from './payloads.js';

/** The names of two headers, and of two properties of the data, since a bridged event has no headers of its own. */
const EXCLUDE = 'wamp-exclude';
const ELIGIBLE = 'wamp-eligible';

export interface Audience {
  readonly exclude: readonly (string | number)[];
  /** Absent for everybody. */
  readonly eligible?: readonly (string | number)[] | undefined;
}

export function withAudience({ data, headers: given }: Content, { exclude, eligible }: Audience): Content {
  const headers = { ...given };
  if (exclude.length > 0) headers[EXCLUDE] = JSON.stringify(exclude.map(String));
  if (eligible) headers[ELIGIBLE] = JSON.stringify(eligible.map(String));
  return { data, headers };
}

/** The event without its lists, or `undefined` if it is not for this session. Throws for a malformed list. */
export function filterForSession(session: string, channel: string, content: Content): Content | undefined {
  const { data, headers } = content;
  if (!isAllowed(session, channel, parse(headers[EXCLUDE]), parse(headers[ELIGIBLE]))) return undefined;
  if (!isRecord(data) || !(EXCLUDE in data || ELIGIBLE in data)) return content;
  const { [EXCLUDE]: exclude, [ELIGIBLE]: eligible, ...rest } = data;
  return isAllowed(session, channel, exclude, eligible) ? { data: rest, headers } : undefined;
}

function isAllowed(session: string, channel: string, exclude: unknown = [], eligible: unknown = [session]): boolean {
  if (!Array.isArray(exclude) || !Array.isArray(eligible)) {
    const text = `The event on ${quote(channel)} goes to nobody: "${EXCLUDE}" and "${ELIGIBLE}" must be JSON arrays.`;
    throw new ClientError('VALIDATION', text);
  }
  const isSession = (id: unknown): boolean => (typeof id === 'number' ? String(id) : id) === session;
  return !exclude.some(isSession) && eligible.some(isSession);
}

function parse(header: string | undefined): unknown {
  try {
    return header === undefined ? undefined : JSON.parse(header);
  } catch {
    return null;
  }
}
