/** Stands in for a Pandino framework, with the behaviour that a bridge must cope with. `legacy` is the 0.8 API. */
export function standIn({ legacy = false } = {}) {
  const prefix = legacy ? '@pandino/event-admin/' : '';
  const services = new Set();
  const queue = [];
  const named = (name) => [...services].filter((one) => one.name === name);
  const covers = (pattern, topic) =>
    pattern === '*' || pattern === topic || (pattern.endsWith('/*') && `${topic}/`.startsWith(pattern.slice(0, -1)));

  const build = (topic, properties = {}) => ({
    getTopic: () => topic,
    getProperty: (name) => properties[name],
    getPropertyNames: () => Object.keys(properties),
  });
  function sendEvent(event) {
    for (const { service, properties } of named(`${prefix}EventHandler`)) {
      if (![properties['event.topics']].flat().some((pattern) => covers(pattern, event.getTopic()))) continue;
      try {
        service.handleEvent(event);
      } catch (error) {
        framework.logged.push(error);
      }
    }
  }
  function postEvent(event) {
    if (queue.push(event) > 1) return;
    setTimeout(() => {
      for (const next of queue) sendEvent(next);
      queue.length = 0;
    });
  }

  const context = {
    getServiceReference: (name) => named(name)[0] ?? null,
    getService(reference) {
      framework.inUse++;
      return reference.service;
    },
    ungetService: () => framework.inUse--,
    registerService(name, service, properties = {}) {
      const entry = { name, service, properties };
      services.add(entry);
      return { unregister: () => services.delete(entry) };
    },
  };
  const framework = {
    context,
    logged: [],
    inUse: 0,
    admin: context.registerService(`${prefix}EventAdmin`, legacy ? { postEvent } : { postEvent, sendEvent }),
    handlers: () => named(`${prefix}EventHandler`).length,
    post: (topic, properties) => postEvent(build(topic, properties)),
    /** Returns the array that `[topic, properties]` arrive in. */
    listen(topics, react = () => {}) {
      const heard = [];
      const handleEvent = (event) => {
        const properties = Object.fromEntries(event.getPropertyNames().map((name) => [name, event.getProperty(name)]));
        heard.push([event.getTopic(), properties]);
        react(properties, event);
      };
      context.registerService(`${prefix}EventHandler`, { handleEvent }, { 'event.topics': topics });
      return heard;
    },
  };
  if (legacy) context.registerService(`${prefix}EventFactory`, { build });
  return framework;
}
