const MAX_NODES = 1000;
const MAX_CHILDREN = 100;
const MAX_DEPTH = 12;
const MAX_LEVEL_LENGTH = 200;
/** A node's rate is its mean over this many measurements, so that a slow channel does not flicker. */
const WINDOW = 5;
/** When the tree is full, a leaf is evicted after this many measurements without a message. */
const STALE_AFTER = 60;

/** One node, in the order of display. Its counts include everything below it. */
export interface ChannelRow {
  readonly name: string;
  readonly depth: number;
  readonly total: number;
  readonly rate: number;
  /** Messages below it on channels that the tree had no room for. */
  readonly unlisted: number;
}

class Node {
  readonly children = new Map<string, Node>();
  /** `total` at the latest measurements. */
  readonly recentTotals: number[] = [0];
  total = 0;
  unlisted = 0;
  idleCount = 0;
}

/** Counts every message by channel, in bounded memory: a channel that does not fit counts for its nearest ancestor. */
export class ChannelTree {
  readonly #root = new Node();
  readonly #times: number[];
  #size = 0;

  constructor(now: number) {
    this.#times = [now];
  }

  get unlisted(): number {
    return this.#root.unlisted;
  }

  count(channel: string): void {
    let node = this.#root;
    for (const [depth, level] of channel.split('/', MAX_DEPTH + 1).entries()) {
      let child = node.children.get(level);
      if (!child) {
        if (depth === MAX_DEPTH || level.length > MAX_LEVEL_LENGTH || this.#isFull(node)) {
          node.unlisted++;
          return;
        }
        child = new Node();
        node.children.set(level, child);
        this.#size++;
      }
      child.total++;
      node = child;
    }
  }

  /** To be called about once a second. Rates are computed from the actual elapsed time. */
  measure(now: number): ChannelRow[] {
    const rows: ChannelRow[] = [];
    const visit = (parent: Node, depth: number): void => {
      const full = this.#isFull(parent);
      for (const [name, node] of [...parent.children].sort(([a], [b]) => (a < b ? -1 : 1))) {
        const { total, unlisted, recentTotals } = node;
        node.idleCount = total === recentTotals.at(-1) ? node.idleCount + 1 : 0;
        if (full && node.idleCount >= STALE_AFTER && node.children.size === 0) {
          parent.children.delete(name);
          parent.unlisted += total;
          this.#size--;
          continue;
        }
        const elapsed = now - (this.#times.at(-recentTotals.length) as number);
        rows.push({ name, depth, total, unlisted, rate: (1000 * (total - (recentTotals[0] as number))) / elapsed });
        if (recentTotals.push(total) > WINDOW) recentTotals.shift();
        visit(node, depth + 1);
      }
    };
    visit(this.#root, 0);
    if (this.#times.push(now) > WINDOW) this.#times.shift();
    return rows;
  }

  #isFull(parent: Node): boolean {
    return this.#size >= MAX_NODES || parent.children.size >= MAX_CHILDREN;
  }
}
