// Has `Date.now()`, `new Date()` and `Date()` give the time of the request that is being decided.

const EngineDate = Date;

/** @type {() => number} */
let clock = () => {
  throw new Error("the clock is read while a module loads, which would give the build's time; read it in `decide`");
};

/** @param {() => number} source Gives the time from now on, in milliseconds since 1970. */
export function setClock(source) {
  clock = source;
}

EngineDate.now = () => clock();
globalThis.Date = new Proxy(EngineDate, {
  construct: (target, values, kind) => Reflect.construct(target, values.length > 0 ? values : [clock()], kind),
  apply: () => new EngineDate(clock()).toString(),
});
EngineDate.prototype.constructor = Date;
