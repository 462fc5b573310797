export function crash(name, pin) {
  throw new RangeError(`cannot bear ${name} with ${pin}`);
}
