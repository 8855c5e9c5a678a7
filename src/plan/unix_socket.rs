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

/// Whether a Unix socket is named by the command line, by a file that the command line names, or by
/// one of the `declared` variables.
pub(super) fn is_named(
    argv: &[String],
    cwd: &Path,
    env: &Environment,
    declared: &[String],
) -> bool {
    let words = argv.iter().flat_map(|argument| argument.split([' ', '=', '\'', '"']));
    let mut files = words.chain(DEFAULT_FILES).filter_map(|word| read_text(&cwd.join(word)));
    let mut values = env.iter().filter(|(name, _)| declared.iter().any(|known| *name == &**known));

    argv.iter().any(|argument| mentions_socket(argument))
        || values.any(|(_, value)| mentions_socket(&value.to_string_lossy()))
        || files.any(|text| mentions_socket(&text))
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
    fn socket_files_are_told_from_other_text() {
        for text in ["app.sock", "-b unix:u", "listen = /run/a.sock\n", "listen('a.sock')"] {
            assert!(mentions_socket(text), "{text}");
        }
        for text in ["socket.socket()", "read(self.sock)", "-b 127.0.0.1:80"] {
            assert!(!mentions_socket(text), "{text}");
        }
    }
}
