//! Finds the file that an app's `script` names, and the interpreter that runs it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use super::folders::AppFolders;
use super::program::{Program, ProgramKind};
use crate::spec::{CallerContext, Environment, Settings, Spec};
use crate::text::path_to_string;
use crate::{Context, Error, Result};

/// The search path for an environment that has no `PATH`.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// The extensions that the user may leave out of a script's name.
const OPTIONAL_EXTENSIONS: [&str; 3] = ["js", "mjs", "cjs"];

/// How much of a script is read to find out what kind of file it is.
const SCRIPT_HEAD_BYTES: u64 = 512;

const ELF_MAGIC: &[u8] = b"\x7fELF";

/// The name or path of an interpreter, followed by its arguments.
type InterpreterWords<'a> = &'a [&'a str];

/// The shells that can run a command line, in order of preference.
const SHELLS: &[InterpreterWords] = &[&["bash"], &["sh"], &["/bin/sh"]];

/// Returns the interpreters for a file name extension, in order of preference.
fn interpreters_for_extension(extension: &str) -> &'static [InterpreterWords<'static>] {
    match extension {
        "js" | "cjs" | "mjs" => &[&["node"], &["nodejs"]],
        "ts" | "mts" | "cts" => &[&["bun"], &["node", "--experimental-strip-types"]],
        "tsx" => &[&["bun"]],
        "sh" | "bash" => &[&["bash"], &["sh"]],
        "py" => &[&["python"], &["python3"]],
        "jar" => &[&["java", "-jar"]],
        "rb" => &[&["ruby"]],
        "php" => &[&["php"]],
        "pl" => &[&["perl"]],
        _ => &[],
    }
}

/// Works out what an app runs. Programs are searched for in the `PATH` of `env`.
///
/// The `script` setting is tried as a file, then as a program on `PATH`, then as a command line.
pub(super) fn find_program(
    spec: &Spec,
    folders: &AppFolders,
    env: &Environment,
) -> Result<Program> {
    let cwd = &folders.run;
    let settings = &spec.settings;
    let finder = ProgramFinder { settings, caller: &spec.caller, folders, env };
    let script = settings.script.as_deref().unwrap_or_default();

    if let Some(path) = finder.find_script_file(script) {
        return finder.program_for_script(&path, ProgramKind::File);
    }
    if let Some(path) = find_on_path(script, cwd, env) {
        return finder.program_for_script(&path, ProgramKind::FoundOnPath);
    }
    if cwd.join(script).is_dir() {
        let cause = format!("{script} is a folder with no package.json");
        return Err(Error::new(cause).next("Name the script to run"));
    }
    if script.contains(|c: char| c.is_whitespace() || "$|;&".contains(c)) {
        return finder.program_for_command_line(&folders.relocate_command_line(script)?);
    }

    let cause = format!(
        "script not found: {script} is neither a file in {} nor a program on PATH",
        folders.working.display()
    );
    Err(Error::new(cause).next("Check the path, or give its folder with --cwd"))
}

/// An installed interpreter, with the arguments that go before the script.
struct Interpreter {
    path: PathBuf,
    args: Vec<String>,
}

/// The inputs of [`find_program`].
struct ProgramFinder<'a> {
    settings: &'a Settings,
    caller: &'a CallerContext,
    folders: &'a AppFolders,
    env: &'a Environment,
}

impl ProgramFinder<'_> {
    /// Returns the path of the file that a setting or a `#!` line calls `name`.
    fn locate(&self, name: &str) -> PathBuf {
        let path = self.caller.resolve_path(&self.folders.working, name);
        let relocated = self.folders.relocate_path(path);
        // The path may reach the working folder through a symlink other than `cwd`.
        if self.folders.is_frozen() && !relocated.starts_with(&self.folders.run) {
            return self.folders.relocate_path(canonicalize_parent(&relocated));
        }
        relocated
    }

    /// Finds the file `name`, or else `name` with one of the [`OPTIONAL_EXTENSIONS`].
    fn find_script_file(&self, name: &str) -> Option<PathBuf> {
        let path = self.locate(name);
        if path.is_file() {
            return Some(path);
        }
        OPTIONAL_EXTENSIONS
            .iter()
            .map(|extension| self.locate(&format!("{name}.{extension}")))
            .find(|path| path.is_file())
    }

    fn program_for_script(&self, path: &Path, kind: ProgramKind) -> Result<Program> {
        let script = canonicalize_parent(path);
        let interpreter = self.choose_interpreter(&script, kind)?;
        if interpreter.is_none() && !is_executable(&script) {
            return Err(Error::new(format!("{} is not executable", script.display()))
                .next("Run chmod +x on it, or name an --interpreter"));
        }

        let argv = self.build_argv(&script, interpreter.as_ref())?;
        let interpreter = interpreter.map(|interpreter| interpreter.path);
        Ok(Program { script, interpreter, argv, kind })
    }

    fn build_argv(&self, script: &Path, interpreter: Option<&Interpreter>) -> Result<Vec<String>> {
        let node_args = self.settings.node_args.as_deref();
        let mut script_args = self.settings.args.as_deref().unwrap_or_default();
        let mut argv = Vec::new();

        if let Some(interpreter) = interpreter {
            argv.push(path_to_string(&interpreter.path)?);
            // With `--interpreter npx -- tsx`, the first argument is the tool that npx runs. It
            // has to come before the script.
            if interpreter.path.ends_with("npx")
                && node_args.is_none()
                && let [tool, other_args @ ..] = script_args
            {
                argv.push(tool.clone());
                script_args = other_args;
            }
            argv.extend_from_slice(&interpreter.args);
            argv.extend_from_slice(node_args.unwrap_or_default());
        }

        argv.push(path_to_string(script)?);
        argv.extend_from_slice(script_args);
        Ok(argv)
    }

    fn program_for_command_line(&self, line: &str) -> Result<Program> {
        let shell = self.first_installed(SHELLS, Path::new(line))?.path;
        let shell_text = path_to_string(&shell)?;
        let args = self.settings.args.as_deref().unwrap_or_default();

        let mut argv = vec![shell_text.clone(), "-c".to_owned()];
        if args.is_empty() {
            argv.push(line.to_owned());
        } else {
            // The arguments are passed as positional parameters, so the shell never reads them as
            // code. The word after the line becomes `$0`.
            argv.push(format!("{line} \"$@\""));
            argv.push(shell_text);
            argv.extend_from_slice(args);
        }
        Ok(Program { script: shell, interpreter: None, argv, kind: ProgramKind::CommandLine })
    }

    /// Applies the `interpreter` setting. Returns `None` if the script is executed directly.
    fn choose_interpreter(&self, script: &Path, kind: ProgramKind) -> Result<Option<Interpreter>> {
        match self.settings.interpreter.as_deref() {
            None => self.detect_interpreter(script),
            Some("none" | "") => Ok(None),
            // pm2's users set this to run tools such as `yarn`. pmr does not need the workaround,
            // and bash would fail on a tool that is not a shell script.
            Some("bash" | "/bin/bash") if kind == ProgramKind::FoundOnPath => {
                self.detect_interpreter(script)
            }
            Some(name) if name.starts_with("node@") => {
                Err(Error::new(format!("pmr does not install {name}"))
                    .next("Give the path of that Node as the interpreter"))
            }
            Some(name) => self.first_installed(&[&[name]], script).map(Some),
        }
    }

    /// Chooses an interpreter by the script's `#!` line, or else by its extension. Returns `None`
    /// if the script is executed directly.
    fn detect_interpreter(&self, script: &Path) -> Result<Option<Interpreter>> {
        let head = match read_head(script) {
            Ok(head) => head,
            // The kernel can run a binary that is executable but not readable.
            Err(_) if is_executable(script) => return Ok(None),
            Err(error) => return Err(error).cannot(format_args!("read {}", script.display())),
        };
        if head.starts_with(ELF_MAGIC) {
            return Ok(None);
        }

        let shebang = parse_shebang(&String::from_utf8_lossy(&head));
        let shebang: Vec<&str> = shebang.iter().map(String::as_str).collect();
        let mut candidates: Vec<InterpreterWords> = Vec::new();
        if let Some(first_word) = shebang.first() {
            // The line passes options or variables to `env`, so let `env` itself run it.
            if first_word.starts_with('-') || first_word.contains('=') {
                return Ok(None);
            }
            candidates.push(&shebang);
        }

        let extension = script.extension().and_then(|ext| ext.to_str()).unwrap_or_default();
        candidates.extend_from_slice(interpreters_for_extension(extension));

        if candidates.is_empty() {
            let is_binary = head.contains(&0);
            if is_binary {
                return Ok(None);
            }
            // Any other text file is assumed to be JavaScript, such as Express's `bin/www`.
            candidates.push(&["node"]);
        }
        self.first_installed(&candidates, script).map(Some)
    }

    /// Returns the first of `candidates` that is installed. `script` is only used in the error.
    fn first_installed(
        &self,
        candidates: &[InterpreterWords],
        script: &Path,
    ) -> Result<Interpreter> {
        let mut missing_names = Vec::new();
        for (&name, args) in candidates.iter().filter_map(|words| words.split_first()) {
            if let Some(path) = self.find_executable(name) {
                let args = args.iter().map(|&arg| arg.to_owned()).collect();
                return Ok(Interpreter { path: canonicalize_parent(&path), args });
            }
            missing_names.push(name);
        }

        missing_names.dedup();
        let names = missing_names.join(" or ");
        Err(Error::new(format!("interpreter not found: {} needs {names}", script.display()))
            .next("Install it or add it to PATH, or name another with --interpreter"))
    }

    /// Tries `name` as a program on `PATH`, and then as a path.
    fn find_executable(&self, name: &str) -> Option<PathBuf> {
        if let Some(path) = find_on_path(name, &self.folders.run, self.env) {
            return Some(path);
        }
        let path = self.locate(name);
        is_executable(&path).then_some(path)
    }
}

fn read_head(script: &Path) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    File::open(script)?.take(SCRIPT_HEAD_BYTES).read_to_end(&mut head)?;
    Ok(head)
}

/// Returns the words of a `#!` line, without a leading `env` or `env -S`. The list is empty if
/// `head` has no such line.
fn parse_shebang(head: &str) -> Vec<String> {
    const BYTE_ORDER_MARK: char = '\u{feff}';

    let first_line = head.trim_start_matches(BYTE_ORDER_MARK).lines().next().unwrap_or_default();
    let Some(command) = first_line.strip_prefix("#!") else { return Vec::new() };

    let mut words = shlex::split(command.trim()).unwrap_or_default();
    if words.first().is_some_and(|word| Path::new(word).ends_with("env")) {
        words.remove(0);
        if words.first().is_some_and(|word| word == "-S") {
            words.remove(0);
        }
    }
    words
}

/// Searches the `PATH` of `env` for an executable, as a shell in `cwd` would. Returns `None` if
/// `name` contains a slash.
pub fn find_on_path(name: &str, cwd: &Path, env: &Environment) -> Option<PathBuf> {
    if name.contains('/') {
        return None;
    }
    let search_path = env.get("PATH").unwrap_or(DEFAULT_PATH.as_ref());
    std::env::split_paths(search_path)
        .map(|folder| cwd.join(folder).join(name))
        .find(|path| is_executable(path))
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

/// Resolves the symlinks in the folder part of `path`. Returns `path` unchanged if that fails.
///
/// A generation thereby keeps running its own release when a `current` symlink moves. The file
/// itself is not resolved, because virtualenvs and multi-call binaries depend on the name by which
/// they are started.
fn canonicalize_parent(path: &Path) -> PathBuf {
    if let Some(parent) = path.parent()
        && let Some(file_name) = path.file_name()
        && let Ok(canonical_parent) = parent.canonicalize()
    {
        return canonical_parent.join(file_name);
    }
    path.to_owned()
}
