import { isUtf8 } from 'node:buffer';
import { type Command, Option } from 'commander';
import { abortable } from '../../core/async/waiting.js';
import type { Message } from '../../core/extension.js';
import { payloadOf } from './payload.js';
import { writeOut } from './stdout.js';

export interface FormatFlags {
  json?: boolean;
  verbose?: boolean;
  newline: boolean;
}

/** Control characters, and those that break a line or reorder it. */
const UNSAFE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Readonly<Record<string, string>> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

export function addFormatOptions(command: Command): Command {
  const json = new Option('--json', 'print a JSON object per line, with channel, data and headers');
  return command
    .addOption(json.conflicts(['verbose', 'newline']))
    .option('-v, --verbose', 'print the channel before each payload')
    .option('--no-newline', 'add no line end, as for saving a binary payload');
}

/** Resolves to `false` if the reader has closed the pipe. */
export function printMessage(message: Message, flags: FormatFlags, signal: AbortSignal): Promise<boolean> {
  return abortable(writeOut(format(message, flags)), signal);
}

/** A file or pipe gets the body unchanged. For a terminal, control characters are escaped. */
function format(message: Message, { json, verbose, newline }: FormatFlags): string | Uint8Array {
  if (json) return `${asJson(message)}\n`;
  const before = verbose ? `${escapeControls(message.channel)} ` : '';
  const after = newline ? '\n' : '';
  if (process.stdout.isTTY) return before + forTerminal(message) + after;
  return Buffer.concat([Buffer.from(before), message.body, Buffer.from(after)]);
}

/** The escapes are JSON's, so JSON stays valid. */
function escapeControls(text: string): string {
  return text.replace(UNSAFE, (one) => SHORT_ESCAPES[one] ?? `\\u${one.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

function forTerminal(message: Message): string {
  const payload = payloadOf(message);
  if (payload.form !== 'bytes') return escapeControls(payload.text);
  const bytes = Buffer.from(message.body);
  if (isUtf8(bytes)) return escapeControls(bytes.toString());
  const asHex = (byte: string): string => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return bytes.toString('latin1').replace(/[^ -[\]-~]/g, asHex);
}

function asJson(message: Message): string {
  const { channel, headers, contentType, key, id, correlationId, replyTo } = message;
  const payload = payloadOf(message);
  const binary = payload.form === 'bytes' ? { encoding: 'base64', error: payload.error } : undefined;
  const rest = JSON.stringify({ ...binary, headers, contentType, key, id, correlationId, replyTo });
  let data: string;
  if (payload.form === 'bytes') data = `"${Buffer.from(message.body).toString('base64')}"`;
  else if (payload.form === 'text') data = JSON.stringify(payload.text);
  // In valid JSON a raw line end or tab can only stand between tokens.
  else data = payload.text.replace(/[\r\n\t][ \r\n\t]*/g, '') || 'null';
  return escapeControls(`{"channel":${JSON.stringify(channel)},"data":${data},${rest.slice(1)}`);
}
