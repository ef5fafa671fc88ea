export const JSON_TYPE = 'application/json';
export const TEXT_TYPE = 'text/plain; charset=utf-8';
export const BYTES_TYPE = 'application/octet-stream';

interface ContentType {
  /** In lower case, without parameters. */
  readonly mediaType: string;
  readonly charset: string | undefined;
  readonly form: 'json' | 'text' | 'bytes';
}

const PLAIN_JSON: ContentType = { mediaType: JSON_TYPE, charset: undefined, form: 'json' };
const JSON_FORM = /(?:^|[/+])json$/;
const TEXT_FORM = /^text\/|[/+](?:xml|yaml)$/;

export function parseContentType(header: string): ContentType {
  if (header === JSON_TYPE) return PLAIN_JSON;
  const [first = '', ...parameters] = header.toLowerCase().split(';');
  const mediaType = first.trim();
  const declared = parameters.map((one) => /^charset ?= ?"?([^"]+)"?$/.exec(one.trim())?.[1]).find(Boolean);
  // `file --mime` and the tools that follow it label bytes "charset=binary".
  const charset = declared === 'binary' ? undefined : declared;
  const isText = TEXT_FORM.test(mediaType) || (charset !== undefined && mediaType !== BYTES_TYPE);
  return { mediaType, charset, form: JSON_FORM.test(mediaType) ? 'json' : isText ? 'text' : 'bytes' };
}
