// The build replaces this file by a function that holds the whole decoder and needs nothing else.
// Its own text then starts a worker, so the decoder is shipped once, and no bundler has a second
// file to find.

import * as decoder from "./worker.js";

export const makeDecoder = () => decoder;
