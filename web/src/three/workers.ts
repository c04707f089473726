import { Pool } from "../workers/pool.js";
import { makeDecoder } from "./sealed.js";

/** The decoder on the page's own thread. Its errors are the ones that the package exports. */
export const decoder = makeDecoder();
export const workers = new Pool(makeDecoder, decoder);
