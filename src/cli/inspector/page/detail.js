import { byId, byteSize, clockTime, element, formatNumber, setText } from './text.js';

const JSON_TOKEN = /"(?:[^"\\]|\\.)*"(\s*:)?|[{[]\s*[}\]]|[{}[\],]|[^\s"{}[\],]+/g;
/** Indentation without a limit would grow with the square of the depth. */
const MAX_INDENT = 16;
const BYTES_PER_LINE = 8;

export function showDetail(message) {
  const { channel, time, size, shown, key, id, correlationId, replyTo, error, encoding, headersLeftOut } = message;
  const type = message.contentType;
  const fields = {
    channel,
    time: clockTime(time),
    size: byteSize(size),
    type,
    encoding,
    key,
    id,
    correlationId,
    replyTo,
  };
  const given = Object.entries(fields).filter(([, value]) => value !== undefined);
  const rows = (pairs, kind) => pairs.flatMap(([name, value]) => [element('dt', kind, name), element('dd', '', value)]);
  byId('fields').replaceChildren(...rows(given, ''), ...rows(message.headers, 'header'));
  const caveats = [
    error && `It does not fit its content type or encoding: ${error}.`,
    shown < size && `Only the first ${byteSize(shown)} are shown.`,
    headersLeftOut > 0 && `${formatNumber(headersLeftOut)} more headers are not shown.`,
  ];
  setText(byId('caveat'), caveats.filter(Boolean).join(' '));
  const { form, text } = message;
  const parts = form === 'json' ? indented(text) : [element('span', '', form === 'bytes' ? hexDump(text) : text)];
  byId('payload').replaceChildren(...parts);
}

/** Works on the source text, so that a long number keeps its digits. */
function indented(json) {
  const parts = [];
  let depth = 0;
  const lineBreak = () => `\n${'  '.repeat(Math.min(depth, MAX_INDENT))}`;
  for (const [token, colon] of json.matchAll(JSON_TOKEN)) {
    if (token === '{' || token === '[') depth++;
    if (token === '}' || token === ']') depth--;
    if (colon) parts.push(element('span', 'key', token.slice(0, -colon.length)), ': ');
    else if (token === '{' || token === '[' || token === ',') parts.push(token + lineBreak());
    else if (token === '}' || token === ']') parts.push(lineBreak() + token);
    else parts.push(element('span', token.startsWith('"') ? 'string' : 'literal', token));
  }
  return parts;
}

function hexDump(hex) {
  const bytes = hex.match(/../g) ?? [];
  const lines = [];
  for (let at = 0; at < bytes.length; at += BYTES_PER_LINE) {
    const line = bytes.slice(at, at + BYTES_PER_LINE);
    const ascii = String.fromCharCode(...line.map((byte) => Number.parseInt(byte, 16))).replace(/[^ -~]/g, '.');
    lines.push(`${at.toString(16).padStart(4, '0')}  ${line.join(' ').padEnd(3 * BYTES_PER_LINE)} ${ascii}`);
  }
  return lines.join('\n');
}
