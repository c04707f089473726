// The build replaces this file by a function that needs nothing else, as it does three/sealed.ts.

import * as expander from "./worker.js";

export const makeExpander = () => expander;
