import { createHash } from 'node:crypto';
import { overLimit } from '../client-error.js';

const PREFIX = 'patchbus-client';
const MAX_GROUP_LENGTH = 100;

/** Names the clients' groups on the broker, with a prefix that keeps them apart from the server's own. */
export class Groups {
  readonly #limit: number;
  /** Entries are never removed, since the broker keeps a group after its last member has left. */
  readonly #used = new Set<string>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Returns the broker's name for a client's group, the same on every gateway. Throws past the limit. */
  register(group: string, pattern: string): string {
    const key = `${group} ${pattern}`;
    if (!this.#used.has(key) && this.#used.size >= this.#limit) throw overLimit('groups', 'maxGroups', this.#limit);
    this.#used.add(key);
    const name = `${PREFIX}-${group}`;
    return name.length <= MAX_GROUP_LENGTH ? name : `${PREFIX}_${createHash('sha256').update(group).digest('hex')}`;
  }
}
