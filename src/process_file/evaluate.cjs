// Loads the process file that the first argument names, and prints the result as one line of JSON
// on descriptor 3. `EvaluatorOutput` in javascript.rs describes that line.
//
// The file's contents decide whether it is CommonJS or an ES module, because its extension and its
// package.json often say the wrong thing.
'use strict';

const fs = require('fs');
const path = require('path');
const { createRequire } = require('module');
const { pathToFileURL } = require('url');
const { compileFunction } = require('vm');

const RESULT_FD = 3;
const COMMONJS_PARAMETERS = ['exports', 'require', 'module', '__filename', '__dirname'];

const processFilePath = fs.realpathSync(process.argv[1]);
const envBeforeLoading = { ...process.env };

// Reads the file as UTF-8, or as UTF-16 if it starts with that byte-order mark.
function readSource() {
  const bytes = fs.readFileSync(processFilePath);

  // Node only decodes little-endian UTF-16, so convert big-endian text first.
  const isBigEndian = bytes[0] === 0xfe;
  if (isBigEndian) bytes.swap16();

  const encoding = bytes[0] === 0xff ? 'utf16le' : 'utf8';
  return bytes.toString(encoding).replace(/^\uFEFF/, '');
}

// Returns what the file exports.
async function loadExports() {
  const source = readSource();

  let moduleFunction;
  try {
    moduleFunction = compileFunction(source, COMMONJS_PARAMETERS, { filename: processFilePath });
  } catch (error) {
    if (!isCausedByModuleSyntax(error)) throw error;
    return loadEsModule(source);
  }
  return runCommonJs(moduleFunction);
}

// V8 gives a syntax error no code, so only its message shows that the file uses the syntax of an
// ES module.
function isCausedByModuleSyntax(error) {
  return /\b(import|export|await)\b/.test(error.message);
}

function runCommonJs(moduleFunction) {
  const module = { exports: {}, filename: processFilePath };
  moduleFunction.call(
    module.exports,
    module.exports,
    createRequire(processFilePath),
    module,
    processFilePath,
    path.dirname(processFilePath),
  );

  // A file that was compiled from an ES module has its default export in `default`.
  return module.exports?.default ?? module.exports;
}

// An ES module has either a default export, or an export named `apps` that may be a promise.
async function loadEsModule(source) {
  const namespace = await importNamespace(source);
  if (!namespace.apps) return namespace.default;

  return {
    apps: await namespace.apps,
    deploy: namespace.deploy ?? namespace.default?.deploy,
  };
}

async function importNamespace(source) {
  const fileUrl = pathToFileURL(processFilePath);
  try {
    return await import(fileUrl);
  } catch (fileError) {
    if (!(fileError instanceof SyntaxError)) throw fileError;

    // Node may have treated the file as CommonJS, or failed on its encoding. A data URL is always
    // an ES module, but its `import.meta.url` would not be the file's.
    const patchedSource = source.replaceAll('import.meta.url', JSON.stringify(fileUrl));
    try {
      return await import(`data:text/javascript,${encodeURIComponent(patchedSource)}`);
    } catch {
      throw fileError;
    }
  }
}

// Returns the variables that the file has set in `process.env`, for example through dotenv.
function changedVariables() {
  const changed = Object.entries(process.env).filter(
    ([name, value]) => envBeforeLoading[name] !== value,
  );
  return Object.fromEntries(changed);
}

// Returns the line of the process file that an error's stack trace names, or null.
function lineOfError(error) {
  const afterFileName = String(error?.stack).split(`${path.basename(processFilePath)}:`)[1];
  return parseInt(afterFileName, 10) || null;
}

// A replacer for JSON.stringify, which converts the values that JSON cannot represent.
function toJsonValue(_key, value) {
  if (value instanceof RegExp) {
    const flags = value.ignoreCase ? '(?i)' : '';
    return `regex:${flags}${value.source}`;
  }
  // NaN would become null, and the setting would count as unset instead of invalid.
  return Number.isNaN(value) ? 'NaN' : value;
}

function printResultAndExit(result) {
  fs.writeFileSync(RESULT_FD, `${JSON.stringify(result, toJsonValue)}\n`);
  // Timers or sockets that the file has opened would keep Node running.
  process.exit();
}

loadExports()
  .then((exported) => {
    printResultAndExit({ success: { exports: exported ?? null, variables: changedVariables() } });
  })
  .catch((error) => {
    const [message] = String(error).split('\n');
    printResultAndExit({ error: { line: lineOfError(error), message } });
  });
