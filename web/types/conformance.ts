// `tsc` fails here if the code no longer does what the published types say. Those are written by
// hand, so that no member of the code becomes a promise by accident.

import * as expand from "../src/expand/index.js";
import * as plugin from "../src/index.js";
import type * as Expand from "./expand.js";
import type * as Plugin from "./index.js";

plugin satisfies typeof Plugin;
expand satisfies typeof Expand;
({}) as plugin.KernelMaps satisfies Plugin.KernelMaps;
