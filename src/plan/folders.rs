//! Decides which folder an app runs from, and moves the paths of its program into that folder.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use crate::spec::{Environment, PathList, Spec};
use crate::{Context, Error, Result};

/// The variables that say where a program's code is. Other variables may name data, which stays
/// where it is.
pub const CODE_PATH_VARIABLES: [&str; 8] = [
    "CLASSPATH",
    "LD_LIBRARY_PATH",
    "NODE_PATH",
    "PATH",
    "PERL5LIB",
    "PYTHONPATH",
    "RUBYLIB",
    "VIRTUAL_ENV",
];

/// The characters that may stand next to a path in an argument or a command line.
const PATH_SEPARATORS: &str = " \t\n=:;,&|<>()'\"`";

/// A folder that an app runs from in place of its `cwd`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunFolder<'a> {
    /// A copy of `cwd`. Log files, pid files, env files, file transports, watched paths and the
    /// paths of sockets stay in `cwd`.
    FrozenCopy(&'a Path),
    /// The folder to which `cwd` led before a symlink such as `current` was moved. The app runs as
    /// if the symlink still led there.
    EarlierRelease(&'a Path),
}

/// The canonical folders of one generation.
pub(super) struct AppFolders {
    /// The folder that the paths of log files, env files and the like start from.
    pub(super) working: PathBuf,
    /// The folder that the workers run in.
    pub(super) run: PathBuf,
    /// The spellings of `cwd` that stand for `run` in the paths of the program.
    replaced: Vec<String>,
}

impl AppFolders {
    pub(super) fn resolve(spec: &Spec, folder: Option<RunFolder>) -> Result<Self> {
        let cwd = spec.settings.cwd.as_deref().unwrap_or("/");
        let (working, run, mut replaced) = match folder {
            None => {
                let working = canonical_folder(Path::new(cwd))?;
                (working.clone(), working, Vec::new())
            }
            Some(RunFolder::FrozenCopy(copy)) => {
                let working = canonical_folder(Path::new(cwd))?;
                let replaced = vec![cwd.to_owned(), working.display().to_string()];
                (working, canonical_folder(copy)?, replaced)
            }
            Some(RunFolder::EarlierRelease(release)) => {
                let release = canonical_folder(release)?;
                (release.clone(), release, vec![cwd.to_owned()])
            }
        };

        for spelling in &mut replaced {
            spelling.truncate(spelling.trim_end_matches('/').len());
        }
        replaced.retain(|spelling| !spelling.is_empty() && Path::new(spelling) != run);
        Ok(Self { working, run, replaced })
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.working != self.run
    }

    /// Returns `spec` with the paths in its arguments moved into the run folder. For an earlier
    /// release, the paths of its env files and log files move too.
    pub(super) fn relocate_spec(&self, spec: &Spec) -> Spec {
        let mut spec = spec.clone();
        let settings = &mut spec.settings;
        for argument in
            [&mut settings.args, &mut settings.node_args].into_iter().flatten().flatten()
        {
            *argument = self.relocate_argument(argument);
        }

        if !self.is_frozen() {
            let env_files = settings.env_file.iter_mut().flat_map(|PathList(files)| files);
            let output_files = [
                &mut settings.out_file,
                &mut settings.error_file,
                &mut settings.log_file,
                &mut settings.pid_file,
            ];
            for file in env_files.chain(output_files.into_iter().flatten()) {
                *file = self.relocate_text(file);
            }
        }
        spec
    }

    /// Moves the entries of the [`CODE_PATH_VARIABLES`], and `PWD`, into the run folder.
    pub(super) fn relocate_variables(&self, env: &mut Environment) {
        if self.replaced.is_empty() {
            return;
        }
        for name in CODE_PATH_VARIABLES.into_iter().chain(["PWD"]) {
            let Some(list) = env.get(name) else { continue };
            let entries = std::env::split_paths(list).map(|entry| self.relocate_path(entry));
            if let Ok::<OsString, _>(list) = std::env::join_paths(entries) {
                env.set(name, list);
            }
        }
    }

    /// Returns the place in the run folder of an absolute path in `cwd`. Any other path is
    /// returned unchanged.
    pub(super) fn relocate_path(&self, path: PathBuf) -> PathBuf {
        if path.starts_with(&self.run) {
            return path;
        }
        let relative = self.replaced.iter().find_map(|cwd| path.strip_prefix(cwd).ok());
        match relative {
            Some(relative) if !leaves_folder(relative) => {
                self.run.components().chain(relative.components()).collect()
            }
            _ => path,
        }
    }

    /// Moves the paths in a shell's command line into the run folder.
    pub(super) fn relocate_command_line(&self, line: &str) -> Result<String> {
        let relocated = self.relocate_text(line);
        let is_plain = |c: char| c.is_alphanumeric() || "/._-+@%".contains(c);
        if relocated != line && !self.run.to_string_lossy().chars().all(is_plain) {
            let cause = format!(
                "the command line names the app's folder, and a shell would misread {} in its place",
                self.run.display()
            );
            return Err(Error::new(cause).next("Use relative paths in the command line"));
        }
        Ok(relocated)
    }

    fn relocate_argument(&self, argument: &str) -> String {
        // A frozen copy does not have the neighbours of the working folder.
        if self.is_frozen() && argument.starts_with("../") && self.working.join(argument).exists() {
            return self.working.join(argument).display().to_string();
        }
        self.relocate_text(argument)
    }

    /// Moves each path that `text` contains, such as the one in `--config=/srv/app/site.toml`.
    fn relocate_text(&self, text: &str) -> String {
        let is_separator = |c: char| PATH_SEPARATORS.contains(c);
        let mut relocated = String::new();
        let mut rest = text;
        while !rest.is_empty() {
            // The name of `cwd` may itself contain a separator, such as a space.
            let cwd = self.replaced.iter().find(|cwd| rest.starts_with(*cwd));
            let cwd_length = cwd.map_or(0, String::len);
            let end =
                rest[cwd_length..].find(is_separator).map_or(rest.len(), |at| cwd_length + at);
            let (word, after) = rest.split_at(end);

            let is_socket = relocated.ends_with("unix:") || word.ends_with(".sock");
            let moved = self.relocate_path(word.into());
            if moved == Path::new(word) || (is_socket && self.is_frozen()) {
                relocated += word;
            } else {
                relocated += &moved.to_string_lossy();
                relocated.extend(word.ends_with('/').then_some('/'));
            }

            let mut after = after.chars();
            relocated.extend(after.next());
            rest = after.as_str();
        }
        relocated
    }
}

/// Whether the `..` in a relative path lead above the folder that the path starts from.
pub fn leaves_folder(relative: &Path) -> bool {
    let mut depth = 0_usize;
    for component in relative.components() {
        match component {
            Component::Normal(_) => depth += 1,
            Component::ParentDir if depth == 0 => return true,
            Component::ParentDir => depth -= 1,
            Component::CurDir => {}
            Component::RootDir | Component::Prefix(_) => return true,
        }
    }
    false
}

/// Resolves the symlinks in the path of an app's folder, and checks that the result is usable.
pub fn canonical_folder(cwd: &Path) -> Result<PathBuf> {
    let is_windows_path = cwd.to_string_lossy().contains(":\\");
    let advice = if is_windows_path { "That is a Windows path: change cwd" } else { "Check cwd" };

    let canonical = cwd
        .canonicalize()
        .cannot(format_args!("run in {}", cwd.display()))
        .map_err(|error| error.next(advice))?;
    if !canonical.is_dir() || canonical.to_str().is_none() {
        let cause = format!("{} is not a folder with a UTF-8 name", canonical.display());
        return Err(Error::new(cause).next(advice));
    }
    Ok(canonical)
}
