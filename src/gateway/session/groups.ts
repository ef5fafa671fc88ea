import { createHash } from 'node:crypto';
import { overLimit } from '../client-error.js';

const PREFIX = 'patchbus-client';
const MAX_GROUP_LENGTH = 100;

/** The groups of clients, which live on the broker apart from the server's own. */
export class Groups {
  readonly #limit: number;
  /** Never forgotten: the broker keeps a group after its last member has left. */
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
