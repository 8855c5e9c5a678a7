//! Finds what a spec's `script` names, and the interpreter that runs it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use crate::spec::{CallerContext, Environment, Spec};
use crate::text::path_to_string;
use crate::{Context, Error, Result};

/// For each extension the interpreters to try, best first, with their arguments.
const BY_EXTENSION: [(&[&str], &[&[&str]]); 9] = [
    (&["js", "cjs", "mjs"], &[&["node"], &["nodejs"]]),
    (&["ts", "mts", "cts"], &[&["bun"], &["node", "--experimental-strip-types"]]),
    (&["tsx"], &[&["bun"]]),
    (&["sh", "bash"], &[&["bash"], &["sh"]]),
    (&["py"], &[&["python"], &["python3"]]),
    (&["jar"], &[&["java", "-jar"]]),
    (&["rb"], &[&["ruby"]]),
    (&["php"], &[&["php"]]),
    (&["pl"], &[&["perl"]]),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    File,
    SearchPath,
    CommandLine,
}

pub(super) struct Program {
    pub(super) script: PathBuf,
    pub(super) interpreter: Option<PathBuf>,
    pub(super) argv: Vec<String>,
    pub(super) origin: Origin,
}

struct Interpreter {
    path: PathBuf,
    args: Vec<String>,
}

impl Program {
    pub(super) fn find(spec: &Spec, cwd: &Path, env: &Environment) -> Result<Self> {
        let (settings, finder) = (&spec.settings, Finder { cwd, env, caller: &spec.caller });
        let word = settings.script.as_deref().unwrap_or_default();
        let mut args = settings.args.as_deref().unwrap_or_default();
        let Some((script, origin)) = finder.script(word) else {
            if cwd.join(word).is_dir() {
                return Err(Error::new(format!("{word} is a folder with no package.json"))
                    .next("Name the script to run"));
            }
            if word.contains(|c: char| c.is_whitespace() || "$|;&".contains(c)) {
                return finder.command_line(word, args);
            }
            return Err(Error::new(format!(
                "script not found: {word} is neither a file in {} nor a program on PATH",
                cwd.display()
            ))
            .next("Check the path, or give its folder with --cwd"));
        };

        let interpreter = match settings.interpreter.as_deref() {
            Some("none" | "") => None,
            // pm2's users write this for `yarn` and its like, which need no help here.
            Some("bash" | "/bin/bash") if origin == Origin::SearchPath => {
                finder.interpreter_of(&script)?
            }
            Some(name) if name.starts_with("node@") => {
                return Err(Error::new(format!("pmr does not install {name}"))
                    .next("Give the path of that Node as the interpreter"));
            }
            Some(name) => Some(finder.interpreter(&[&[name]], &script)?),
            None => finder.interpreter_of(&script)?,
        };
        let mut argv = Vec::new();
        if let Some(interpreter) = &interpreter {
            argv.push(path_to_string(&interpreter.path)?);
            // In `--interpreter npx -- tsx`, the tool that npx is to run comes before the script.
            if interpreter.path.ends_with("npx")
                && settings.node_args.is_none()
                && let [tool, rest @ ..] = args
            {
                argv.push(tool.clone());
                args = rest;
            }
            argv.extend(
                interpreter.args.iter().chain(settings.node_args.iter().flatten()).cloned(),
            );
        } else if !is_executable(&script) {
            return Err(Error::new(format!("{} is not executable", script.display()))
                .next("Run chmod +x on it, or name an --interpreter"));
        }
        argv.push(path_to_string(&script)?);
        argv.extend_from_slice(args);
        Ok(Self { script, interpreter: interpreter.map(|found| found.path), argv, origin })
    }

    /// The file that the kernel executes.
    pub(super) fn executable(&self) -> &Path {
        self.interpreter.as_ref().unwrap_or(&self.script)
    }

    pub(super) fn runs_with(&self, named: impl Fn(&str) -> bool) -> bool {
        self.executable().file_name().and_then(|name| name.to_str()).is_some_and(named)
    }

    pub(super) fn is_node_script(&self) -> bool {
        self.interpreter.is_some() && self.runs_with(super::is_node)
    }

    /// Like [`Self::runs_with`], but for a command line it is the first word that counts.
    pub(super) fn leads_with(&self, named: impl Fn(&str) -> bool) -> bool {
        let line = self.argv.get(2).filter(|_| self.origin == Origin::CommandLine);
        let Some(line) = line else { return self.runs_with(named) };
        let mut commands =
            line.split_whitespace().filter(|word| *word != "exec" && !word.contains('='));
        commands.next().and_then(|word| word.rsplit('/').next()).is_some_and(named)
    }

    pub(super) fn is_package_manager(&self) -> bool {
        const TOOLS: [&str; 6] = ["npm", "npm-cli", "npx", "npx-cli", "pnpm", "yarn"];
        [&self.script, self.executable()]
            .iter()
            .filter_map(|path| path.file_stem())
            .any(|stem| TOOLS.iter().any(|tool| stem == *tool))
    }

    /// Whether this is a tool such as npm, which leaves the listening to a process that it starts.
    pub(super) fn is_launcher(&self) -> bool {
        self.origin == Origin::SearchPath
            || self.script.parent().is_some_and(|folder| folder.ends_with("node_modules/.bin"))
            || self.is_package_manager()
    }

    pub(super) fn has_file_capabilities(&self) -> bool {
        let size_only: &mut [u8] = &mut [];
        rustix::fs::getxattr(self.executable(), "security.capability", size_only).is_ok()
    }
}

struct Finder<'a> {
    cwd: &'a Path,
    env: &'a Environment,
    caller: &'a CallerContext,
}

impl Finder<'_> {
    fn script(&self, word: &str) -> Option<(PathBuf, Origin)> {
        let file = |name: &str| {
            Some(self.caller.resolve_path(self.cwd, name)).filter(|path| path.is_file())
        };
        let (path, origin) = file(word)
            .or_else(|| ["js", "mjs", "cjs"].iter().find_map(|ext| file(&format!("{word}.{ext}"))))
            .map(|path| (path, Origin::File))
            .or_else(|| Some((find_on_path(word, self.cwd, self.env)?, Origin::SearchPath)))?;
        Some((pin_folder(&path), origin))
    }

    fn command_line(&self, line: &str, args: &[String]) -> Result<Program> {
        let shell = self.interpreter(&[&["bash"], &["sh"], &["/bin/sh"]], Path::new(line))?.path;
        // The arguments follow as positional parameters, so the shell never reads them as code.
        let line = if args.is_empty() { line.to_owned() } else { format!("{line} \"$@\"") };
        let mut argv = vec![path_to_string(&shell)?, "-c".to_owned(), line];
        if !args.is_empty() {
            argv.push(path_to_string(&shell)?);
            argv.extend_from_slice(args);
        }
        Ok(Program { script: shell, interpreter: None, argv, origin: Origin::CommandLine })
    }

    /// By shebang, else by extension. Other text is taken for JavaScript, as `bin/www` is.
    fn interpreter_of(&self, script: &Path) -> Result<Option<Interpreter>> {
        let mut head = Vec::new();
        if let Err(reason) = File::open(script).and_then(|f| f.take(512).read_to_end(&mut head)) {
            // The kernel runs a binary that we may execute but not read.
            return if is_executable(script) {
                Ok(None)
            } else {
                Err(reason).cannot(format_args!("read {}", script.display()))
            };
        }
        if head.starts_with(b"\x7fELF") {
            return Ok(None);
        }
        let extension = script.extension().and_then(|ext| ext.to_str()).unwrap_or_default();
        let by_extension = BY_EXTENSION.iter().find(|(known, _)| known.contains(&extension));
        let head_text = String::from_utf8_lossy(&head);
        let shebang = shebang(&head_text);
        let shebang: Vec<&str> = shebang.iter().map(String::as_str).collect();

        let mut choices: Vec<&[&str]> = Vec::new();
        match shebang.first() {
            // Options or variables for `env`: only `env` itself knows what to do with those.
            Some(word) if word.starts_with('-') || word.contains('=') => return Ok(None),
            Some(_) => choices.push(&shebang),
            None => {}
        }
        choices.extend(by_extension.into_iter().flat_map(|(_, interpreters)| *interpreters));
        if choices.is_empty() {
            if head.contains(&0) {
                return Ok(None);
            }
            choices.push(&["node"]);
        }
        self.interpreter(&choices, script).map(Some)
    }

    /// The first of `choices` that is installed.
    fn interpreter(&self, choices: &[&[&str]], script: &Path) -> Result<Interpreter> {
        let found = choices.iter().find_map(|words| {
            let (name, args) = words.split_first()?;
            let path = find_on_path(name, self.cwd, self.env).or_else(|| {
                Some(self.caller.resolve_path(self.cwd, name)).filter(|path| is_executable(path))
            })?;
            let args = args.iter().map(|&arg| arg.to_owned()).collect();
            Some(Interpreter { path: pin_folder(&path), args })
        });
        found.ok_or_else(|| {
            let mut names: Vec<&str> = choices.iter().filter_map(|c| c.first().copied()).collect();
            names.dedup();
            let (script, names) = (script.display(), names.join(" or "));
            Error::new(format!("interpreter not found: {script} needs {names}"))
                .next("Install it or add it to PATH, or name another with --interpreter")
        })
    }
}

/// The interpreter and arguments that a `#!` line names, seen through `env`.
fn shebang(head: &str) -> Vec<String> {
    let line = head.trim_start_matches('\u{feff}').lines().next().unwrap_or_default();
    let mut words =
        line.strip_prefix("#!").and_then(|l| shlex::split(l.trim())).unwrap_or_default();
    if words.first().is_some_and(|word| Path::new(word).ends_with("env")) {
        let skipped = if words.get(1).is_some_and(|word| word == "-S") { 2 } else { 1 };
        words.drain(..skipped);
    }
    words
}

/// Looks a bare word up as a shell in `cwd` would.
pub fn find_on_path(word: &str, cwd: &Path, env: &Environment) -> Option<PathBuf> {
    if word.contains('/') {
        return None;
    }
    let folders = env.get("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin".as_ref());
    std::env::split_paths(folders).map(|dir| cwd.join(dir).join(word)).find(|p| is_executable(p))
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

/// Follows the symlinks in the folder, so that a generation stays in its release when `current`
/// moves. The file's own link stays: virtualenvs and multi-call binaries go by that name.
fn pin_folder(path: &Path) -> PathBuf {
    let pinned = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    pinned().unwrap_or_else(|| path.to_owned())
}
