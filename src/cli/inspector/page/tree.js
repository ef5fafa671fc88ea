import { byId, element, formatNumber, setText } from './text.js';

/** By path. Rows are kept from one update to the next, so that a click or the focus is not lost. */
let items = new Map();

/** Shows the server's rows. `onPick` gets the pattern of a row that is clicked. */
export function drawTree(rows, onPick) {
  const busiest = Math.max(1, ...rows.map(({ rate }) => rate));
  const levels = [];
  const current = new Map();
  rows.forEach(({ name, depth, total, rate, unlisted }, index) => {
    levels.splice(depth, Infinity, name);
    const path = levels.join('/');
    const item = items.get(path) ?? createItem(path, depth, onPick);
    setText(item.name, `${name || '(empty)'}${unlisted > 0 ? ' …' : ''}`);
    setText(item.rate, formatNumber(rate));
    item.row.title = `${formatNumber(total)} seen${unlisted > 0 ? `, ${formatNumber(unlisted)} on channels that are not listed` : ''}`;
    item.row.style.setProperty('--share', `${Math.round((100 * rate) / busiest)}%`);
    item.fold.disabled = !(rows[index + 1]?.depth > depth);
    current.set(path, item);
  });
  for (const [path, { row }] of items) if (!current.has(path)) row.remove();
  items = current;

  const list = byId('tree');
  let next = list.firstChild;
  for (const { row } of items.values()) {
    if (row === next) next = row.nextSibling;
    else list.insertBefore(row, next);
  }
  applyFolds();
}

function createItem(path, depth, onPick) {
  const [row, fold, pick] = [element('li'), element('button', 'fold'), element('button', 'pick')];
  const item = { row, fold, depth, name: element('span', 'name'), rate: element('span', 'rate'), open: true };
  row.style.setProperty('--depth', depth);
  fold.ariaLabel = `Channels below ${path}`;
  fold.addEventListener('click', () => {
    item.open = !item.open;
    applyFolds();
  });
  pick.addEventListener('click', () => onPick(`${path}/#`));
  pick.append(item.name, item.rate);
  row.append(fold, pick);
  return item;
}

function applyFolds() {
  let foldedAt = Infinity;
  for (const { row, fold, depth, open } of items.values()) {
    row.classList.toggle('folded', depth > foldedAt);
    if (depth <= foldedAt) foldedAt = open ? Infinity : depth;
    fold.ariaExpanded = open;
  }
}
