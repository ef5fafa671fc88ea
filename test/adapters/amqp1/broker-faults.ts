/** A conformance target's `skip` for Artemis. See "Wildcards on Artemis" in docs/guarantees.md. */
export function skipOnArtemis(name) {
  const affected = name.includes('first messages when several publishers begin at once');
  return affected ? 'Artemis loses one of these messages in about 1 run of 100' : undefined;
}
