//! Guesses whether an app listens on a Unix socket, before any of its workers has run.
//!
//! The daemon protects a socket's file from a worker only if it decides so at the launch. It knows
//! about later workers from the earlier ones, so this guess matters most for the first.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::spec::{Environment, Settings};
use crate::store::release_folder::shared_path;
use crate::{Error, Result};

/// How much of a script or a configuration file is searched.
const MAX_FILE_BYTES: u64 = 64 << 10;

/// The files that are searched even if the command line does not name them.
const DEFAULT_FILES: [&str; 3] = ["gunicorn.conf.py", "config/puma.rb", "package.json"];

/// Words that show a Unix socket. php-fpm has its socket in a file that its configuration includes.
const MARKERS: [&str; 6] = ["unix:", "--uds", "--unix", "AF_UNIX", "UNIXServer", "php-fpm"];

/// The usual variables for a server's address. Other inherited variables are not searched, because
/// they name the sockets of the user's session.
const ADDRESS_VARIABLES: [&str; 7] =
    ["BIND", "LISTEN", "PORT", "SOCK", "SOCKET", "SOCKET_PATH", "UNIX_SOCKET"];

/// How many words of a file are tried as the names of further files.
const MAX_WORDS_PER_FILE: usize = 500;

/// The most paths that are kept for one app.
const MAX_PATHS: usize = 32;

/// The longest path that fits in a socket's address.
const MAX_PATH_BYTES: usize = 108;

/// Looks for Unix sockets in the command line, in the variables, in the files that the command line
/// names, and in the files that those name. The last is for wrappers and `npm start`.
///
/// Returns `None` if there is no sign of a socket, and otherwise the paths that can be made out.
pub(super) fn find(
    argv: &[String],
    cwd: &Path,
    env: &Environment,
    declared: &[String],
) -> Option<Vec<String>> {
    let mut found: Option<Vec<String>> = None;
    let mut search = |text: &str| {
        if mentions_socket(text) {
            let paths = found.get_or_insert_default();
            for path in socket_paths(text) {
                if paths.len() < MAX_PATHS && !paths.iter().any(|known| known == path) {
                    paths.push(path.to_owned());
                }
            }
        }
    };

    for (name, value) in env.iter() {
        let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
        let is_address = ADDRESS_VARIABLES.contains(&&*name);
        if is_address && value.starts_with(['/', '.']) {
            search(&format!("unix:{value}"));
        } else if is_address || declared.iter().any(|known| *known == name) {
            search(&value);
        }
    }
    for argument in argv {
        search(argument);
    }

    let read_named = |word: &str| read_text(&cwd.join(word));
    let named = argv.iter().flat_map(|argument| words(argument)).chain(DEFAULT_FILES);
    for text in named.filter_map(read_named) {
        search(&text);
        for further in words(&text).take(MAX_WORDS_PER_FILE).filter_map(read_named) {
            search(&further);
        }
    }
    found
}

/// Checks the `paths` from [`find`] for a worker that binds its own sockets in the frozen `copy`.
/// Clients would not find a socket there.
///
/// A socket on the command line is an error. One that is only mentioned elsewhere gets a notice.
pub(super) fn check_outside_copy(
    paths: &[String],
    argv: &[String],
    copy: &Path,
    settings: &Settings,
) -> Result<Option<String>> {
    const ADVICE: &str =
        "Use --cluster, or put the socket in a folder that is --shared, or in /run";

    let is_in_copy = |path: &&String| {
        let folder = copy.join(path).parent().and_then(|folder| folder.canonicalize().ok());
        // A client of another program's socket can share that socket itself.
        let mut shared = settings.shared.iter().flat_map(|shared| &shared.0);
        folder.is_some_and(|folder| folder.starts_with(copy))
            && !shared.any(|entry| shared_path(entry) == shared_path(path))
    };
    let problem =
        |path| format!("in fork mode, a socket at {path} would move with each frozen copy");
    let mut in_copy = paths.iter().filter(is_in_copy);
    match in_copy.clone().find(|path| argv.iter().any(|argument| argument.contains(*path))) {
        Some(path) => Err(Error::new(problem(path)).next(ADVICE)),
        None => Ok(in_copy.next().map(|path| format!("{}. {ADVICE}", problem(path)))),
    }
}

/// Returns the words that follow `unix:` or end in `.sock`.
fn socket_paths(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| c.is_whitespace() || "=;,()[]?'\"`".contains(c));
    let paths = words.filter_map(|word| match word.split_once("unix:") {
        Some((_, path)) => Some(path.strip_prefix("//").unwrap_or(path)),
        None => word.ends_with(".sock").then_some(word),
    });
    paths.filter(|path| (1..=MAX_PATH_BYTES).contains(&path.len()))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', '\n', '=', '\'', '"']).filter(|word| !word.is_empty())
}

fn mentions_socket(text: &str) -> bool {
    // A quote or a slash tells a file's name from a field such as `self.sock`.
    let has_socket_file = text.split([' ', '\n', ';', ',', '(', ')']).any(|word| {
        let name = word.trim_end_matches(['"', '\'', '`']);
        name.ends_with(".sock") && (word == text || name != word || name.contains('/'))
    });
    has_socket_file || MARKERS.iter().any(|marker| text.contains(marker))
}

/// Reads the start of a regular file. Returns `None` for a compiled program.
fn read_text(path: &Path) -> Option<String> {
    if !path.is_file() {
        return None;
    }
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path).ok()?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).ok()?;
    (!bytes.contains(&0)).then(|| String::from_utf8_lossy(&bytes).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_socket_is_found_behind_a_wrapper_script() {
        let folder = tempfile::tempdir().unwrap();
        let found = || find(&["run.sh".into()], folder.path(), &Environment::default(), &[]);
        std::fs::write(folder.path().join("run.sh"), "exec server -c site.conf\n").unwrap();
        assert_eq!(found(), None);

        std::fs::write(folder.path().join("site.conf"), "listen /run/site.sock;\n").unwrap();
        assert_eq!(found().unwrap(), ["/run/site.sock"]);
    }

    #[test]
    fn paths_are_taken_from_the_usual_notations() {
        let text = "bind = ['unix:/run/a']\nbind \"unix:///run/b?umask=0\"\n--uds=c.sock unix:";
        assert_eq!(socket_paths(text).collect::<Vec<_>>(), ["/run/a", "/run/b", "c.sock"]);
    }

    #[test]
    fn socket_files_are_told_from_other_text() {
        for text in ["app.sock", "-b unix:u", "listen = /run/a.sock\n", "listen('a.sock')"] {
            assert!(mentions_socket(text), "{text}");
        }
        for text in ["socket.socket()", "read(self.sock)", "-b 127.0.0.1:80"] {
            assert!(!mentions_socket(text), "{text}");
        }
    }
}
