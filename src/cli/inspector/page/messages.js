import { showDetail } from './detail.js';
import { byId, byteSize, clockTime, element } from './text.js';

const MAX_ROWS = 200;
const PREVIEW_LENGTH = 200;

/** Until the user picks a message, the detail follows the latest. */
let picked;

export function clearMessages() {
  byId('messages').replaceChildren();
}

/** Takes them oldest first, and shows the newest on top. */
export function addMessages(messages) {
  const list = byId('messages');
  list.prepend(...messages.map(createRow).reverse());
  while (list.childElementCount > MAX_ROWS) list.lastChild.remove();
  if (!picked && messages.length > 0) showDetail(messages.at(-1));
}

function createRow(message) {
  const { time, channel, form, text, size } = message;
  const start = text.slice(0, PREVIEW_LENGTH);
  const preview = form === 'bytes' ? `${byteSize(size)}: ${start.replace(/../g, '$& ')}` : start.replace(/\s+/g, ' ');
  const button = element('button');
  button.append(
    element('span', 'time', clockTime(time)),
    element('span', 'channel', channel),
    element('span', 'preview', preview),
  );
  const pick = () => {
    picked?.removeAttribute('aria-current');
    picked = button;
    button.ariaCurrent = 'true';
    showDetail(message);
  };
  // In live traffic the row has moved on by the time a click is complete.
  button.addEventListener('pointerdown', pick);
  button.addEventListener('click', pick);
  const row = element('li');
  row.append(button);
  return row;
}
