//! Guesses whether an app listens on a Unix socket, before any of its workers has run.
//!
//! The daemon protects a socket's file from a worker only if it decides so at the launch. It knows
//! about later workers from the earlier ones, so this guess matters only for the first.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::spec::Environment;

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

/// Whether a Unix socket is named by the command line, by a variable, by a file that the command
/// line names, or by a file that such a file names. The last is for wrappers and `npm start`.
pub(super) fn is_named(
    argv: &[String],
    cwd: &Path,
    env: &Environment,
    declared: &[String],
) -> bool {
    let is_in_variable = env.iter().any(|(name, value)| {
        let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
        if ADDRESS_VARIABLES.contains(&&*name) {
            return value.starts_with(['/', '.']) || mentions_socket(&value);
        }
        declared.iter().any(|known| *known == name) && mentions_socket(&value)
    });
    if is_in_variable || argv.iter().any(|argument| mentions_socket(argument)) {
        return true;
    }

    let read_named = |word: &str| read_text(&cwd.join(word));
    let named = argv.iter().flat_map(|argument| words(argument)).chain(DEFAULT_FILES);
    named.filter_map(read_named).any(|text| {
        let mut further = words(&text).take(MAX_WORDS_PER_FILE).filter_map(read_named);
        mentions_socket(&text) || further.any(|text| mentions_socket(&text))
    })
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
        let is_found = || is_named(&["run.sh".into()], folder.path(), &Environment::default(), &[]);
        std::fs::write(folder.path().join("run.sh"), "exec server -c site.conf\n").unwrap();
        assert!(!is_found());

        std::fs::write(folder.path().join("site.conf"), "listen /run/site.sock;\n").unwrap();
        assert!(is_found());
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
