const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Shortens untrusted text, and escapes whatever could control a terminal, forge a log line or break a header. */
export function printable(text: string, maxLength = 500): string {
  const short = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  return short.replace(UNPRINTABLE, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
}

/** Shortens, escapes and quotes a name for an error message. */
export function quote(name: string): string {
  return `"${printable(name, 200)}"`;
}

/** Describes any thrown value in one printable line, without a final full stop. */
export function reasonOf(thrown: unknown): string {
  // A refused connection to a host with several addresses is an AggregateError with no text of its own.
  const first = thrown instanceof AggregateError && !thrown.message ? thrown.errors[0] : thrown;
  try {
    return printable(first instanceof Error ? first.message || first.name : String(first)).replace(/\.$/, '');
  } catch {
    return 'a value that cannot be printed';
  }
}
