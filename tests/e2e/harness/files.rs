//! Reading and writing files in a sandbox. Relative paths start from [`Sandbox::folder`].

use std::fs;
use std::path::Path;

use super::Sandbox;

impl Sandbox {
    /// Returns a file's text. A file that does not exist yet reads as empty, which suits polling.
    pub(crate) fn read(&self, path: impl AsRef<Path>) -> String {
        String::from_utf8_lossy(&self.read_bytes(path)).into_owned()
    }

    /// Returns a file's bytes. A file that does not exist yet reads as empty.
    pub(crate) fn read_bytes(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.folder().join(path)).unwrap_or_default()
    }

    /// Writes a file, and creates its parent folders.
    pub(crate) fn write_file(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = self.folder().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Writes an executable `/bin/sh` script.
    pub(crate) fn write_script(&self, path: &str, body: &str) {
        // A child process makes the final copy. If this process had that file open for writing,
        // another test's fork could inherit it, and executing the file would fail with `ETXTBSY`.
        self.write_file(&format!("{path}.tmp"), format!("#!/bin/sh\n{body}\n"));
        self.sh(&format!("install {path}.tmp {path} && rm {path}.tmp"));
    }

    /// Writes the daemon's `config.toml`, and creates `PMR_HOME` if it does not exist.
    pub(crate) fn write_config(&self, toml: &str) {
        self.sh(r#"mkdir -p -m 700 "$PMR_HOME""#);
        fs::write(self.home().join("config.toml"), toml).unwrap();
    }

    /// Returns the absolute form of a path. For `""`, it returns [`Self::folder`].
    pub(crate) fn absolute_path(&self, path: &str) -> String {
        self.folder().join(path).to_str().unwrap().trim_end_matches('/').to_owned()
    }
}
