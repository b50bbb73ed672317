// To be imported before anything that is to see a wrong clock.
import { trueNow } from '../history.mjs';

let skew = 0;

export function setSkew(ms) {
  skew = ms;
}

Date.now = () => trueNow() + skew;
globalThis.Date = new Proxy(Date, {
  construct: (target, args, kind) =>
    Reflect.construct(target, args.length > 0 ? args : [Date.now()], kind),
});
