/** Artemis fails this case about once in a hundred runs: see "Wildcards on Artemis" in docs/guarantees.md. */
const FIRST_MESSAGES = /first messages when several publishers begin at once/;

/** `it`, for the conformance cases that the broker can be held to. */
export const withinArtemis = (it) => (name, body) => FIRST_MESSAGES.test(name) || it(name, body);
