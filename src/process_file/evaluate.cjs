// Loads the process file that its first argument names, and prints what that exports as one line of
// JSON on descriptor 3. It goes by what the file holds, since names and package.json often mislead.
'use strict';

const fs = require('fs');
const path = require('path');
const { createRequire } = require('module');
const { pathToFileURL } = require('url');
const { compileFunction } = require('vm');

const file = fs.realpathSync(process.argv[1]);
const shell = { ...process.env };

function readSource() {
  const bytes = fs.readFileSync(file);
  if (bytes[0] === 0xfe) bytes.swap16();
  return bytes.toString(bytes[0] === 0xff ? 'utf16le' : 'utf8').replace(/^\uFEFF/, '');
}

async function importModule(source) {
  try {
    return await import(pathToFileURL(file));
  } catch (error) {
    // This Node takes it for CommonJS, or cannot read its encoding.
    if (!(error instanceof SyntaxError)) throw error;
    const located = source.replaceAll('import.meta.url', JSON.stringify(pathToFileURL(file)));
    return import(`data:text/javascript,${encodeURIComponent(located)}`).catch(() => Promise.reject(error));
  }
}

async function load() {
  const source = readSource();
  let run;
  try {
    const scope = ['exports', 'require', 'module', '__filename', '__dirname'];
    run = compileFunction(source, scope, { filename: file });
  } catch (error) {
    if (!/\b(import|export|await)\b/.test(error.message)) throw error;
    const namespace = await importModule(source);
    return namespace.apps ? { apps: await namespace.apps, deploy: namespace.deploy ?? namespace.default?.deploy } : namespace.default;
  }
  const module = { exports: {}, filename: file };
  run.call(module.exports, module.exports, createRequire(file), module, file, path.dirname(file));
  return module.exports?.default ?? module.exports;
}

function answer(value) {
  const plain = (_, item) => {
    if (item instanceof RegExp) return `regex:${item.ignoreCase ? '(?i)' : ''}${item.source}`;
    // JSON would make it null, which passes for "not set".
    return Number.isNaN(item) ? 'NaN' : item;
  };
  fs.writeFileSync(3, `${JSON.stringify(value, plain)}\n`);
  process.exit();
}

load()
  .then((exported) => {
    const added = Object.entries(process.env).filter(([name, value]) => shell[name] !== value);
    answer({ exports: [exported ?? null, Object.fromEntries(added)] });
  })
  .catch((error) => {
    const line = parseInt(String(error?.stack).split(`${path.basename(file)}:`)[1], 10);
    answer({ fault: [line || null, String(error).split('\n')[0]] });
  });
