// A server that is an ES module, with a top-level await.
import web from './web.js';

await web.serve();
