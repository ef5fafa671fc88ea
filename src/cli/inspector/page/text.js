/** Untrusted text enters the page only through `element` and `setText`, and so always as a text node. */
const HIDDEN = /[^\P{Cc}\n\t]|[\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069\ufeff]/gu;

export const byId = (id) => document.getElementById(id);

/** Escapes the characters that cannot be seen, or that would reorder their neighbours. */
function escapeHidden(text) {
  return text.replace(HIDDEN, (one) => `\\u${one.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function element(tag, className = '', text = '') {
  const node = document.createElement(tag);
  node.className = className;
  node.textContent = escapeHidden(text);
  return node;
}

/** Leaves text that has not changed alone, so that a selection in it survives. */
export function setText(node, text = '') {
  const shown = escapeHidden(text);
  if (node.textContent !== shown) node.textContent = shown;
}

const WHOLE = new Intl.NumberFormat('en-US', { maximumFractionDigits: 0 });
const SMALL = new Intl.NumberFormat('en-US', { maximumFractionDigits: 1 });

export function formatNumber(number) {
  return (number < 10 ? SMALL : WHOLE).format(number);
}

export function byteSize(bytes) {
  if (bytes < 1024) return `${Math.round(bytes)} B`;
  return bytes < 1024 ** 2 ? `${formatNumber(bytes / 1024)} KiB` : `${formatNumber(bytes / 1024 ** 2)} MiB`;
}

export function clockTime(time) {
  const date = new Date(time);
  return `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, '0')}`;
}
