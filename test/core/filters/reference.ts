// The filter language written the slow and obvious way: a tree from regular expressions, then an interpreter.

/** Returns the tree, or undefined if `text` is not a valid filter. */
export function parse(text) {
  const [tree, rest] = parseFilter(text) ?? [];
  return rest?.trim() === '' ? tree : undefined;
}

function parseFilter(text) {
  const group = /^\s*\(\s*([&|!])(?=\s*\()/.exec(text);
  if (!group) {
    const item = /^\s*\(([^=<>~()]*)(=|~=|>=|<=)((?:[^()\\]|\\.)*)\)/s.exec(text);
    if (!item) return undefined;
    const [whole, name, operator, raw] = item;
    if (name.trim() === '' || (raw === '' && operator !== '=')) return undefined;
    return [{ name: name.trim(), operator, raw }, text.slice(whole.length)];
  }
  const operands = [];
  let rest = text.slice(group[0].length);
  for (let next = parseFilter(rest); next; next = parseFilter(rest)) {
    operands.push(next[0]);
    rest = next[1];
  }
  if (!/^\s*\)/.test(rest) || (group[1] === '!' && operands.length !== 1)) return undefined;
  return [{ operator: group[1], operands }, rest.trimStart().slice(1)];
}

export function evaluate({ operator, operands, name, raw }, properties, topic) {
  const results = operands?.map((operand) => evaluate(operand, properties, topic));
  if (operator === '&') return !results.includes(false);
  if (operator === '|') return results.includes(true);
  if (operator === '!') return !results[0];

  const own = (holder, key) => (Object(holder) === holder && Object.hasOwn(holder, key) ? holder[key] : undefined);
  const all = { ...properties, 'event.topics': topic };
  const value = Object.hasOwn(all, name) ? all[name] : name.split('.').reduce(own, properties);
  if (operator === '=' && /^\*\s*$/.test(raw)) return value !== undefined && value !== null;
  return [value].flat(Infinity).some((element) => compare(element, operator, raw));
}

function compare(value, operator, raw) {
  const tokens = raw.match(/\\.|./gs) ?? [];
  if (operator === '=' && tokens.includes('*')) {
    const literal = (token) => `\\u${token.at(-1).charCodeAt(0).toString(16).padStart(4, '0')}`;
    const source = tokens.map((token) => (token === '*' ? '.*' : literal(token))).join('');
    return typeof value === 'string' && new RegExp(`^${source}$`, 's').test(value);
  }
  const text = tokens.map((token) => token.at(-1)).join('');
  let [left, right] = [value, text];
  if (typeof value === 'string') {
    if (operator === '~=') [left, right] = [value, text].map((one) => one.replace(/\s/g, '').toLowerCase());
  } else if (typeof value === 'boolean') {
    right = /^\s*true\s*$/i.test(text);
  } else if (typeof value === 'number' || typeof value === 'bigint') {
    if (!/^\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*$/i.test(text)) return false;
    [left, right] = [Number(value), Number.parseFloat(text)];
  } else {
    return false;
  }
  if (operator === '>=') return left >= right;
  return operator === '<=' ? left <= right : left === right;
}
