//! Installs the scripts that Node and Ruby load before every app, where workers can read them.
//!
//! Both refuse to start if they cannot read their script. If a script could not be installed, workers
//! therefore run without it.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use pmr_core::plan::LaunchCommand;
use pmr_core::spec::Environment;
use pmr_core::store::atomic_file::write_if_changed;
use pmr_core::store::home::Home;
use pmr_core::{Context, Result};

const NODE_SCRIPT: &str = include_str!("preload.cjs");
const RUBY_SCRIPT: &str = include_str!("preload.rb");
/// Where root's daemon puts the scripts, so that every user can read them.
const PUBLIC_FOLDER: &str = "/run/pmr";

#[derive(Clone)]
pub(crate) struct Preload {
    node: InstalledScript,
    ruby: InstalledScript,
}

impl Preload {
    pub(crate) fn install(home: &Home) -> Self {
        Self {
            node: InstalledScript::install(NODE_SCRIPT, home.preload()),
            ruby: InstalledScript::install(RUBY_SCRIPT, home.ruby_preload()),
        }
    }

    /// Returns a warning for the user if `command` needs Node's script and has to run without it.
    pub(crate) fn notice_for(&self, command: &LaunchCommand) -> Option<String> {
        if !command.may_run_node {
            return None;
        }
        let cause = &self.node.path_for(command).as_ref().err()?.cause;
        Some(format!(
            "{cause}. Without pmr's preload Node may lose output as it exits, and does not drain \
             keep-alive connections. Once that is mended, run `pmr update` and reload"
        ))
    }

    /// Adds the options that load the scripts to `NODE_OPTIONS` and `RUBYOPT`.
    pub(super) fn add_to(&self, env: &mut Environment, command: &LaunchCommand) {
        if command.may_run_node
            && let Ok(path) = self.node.path_for(command)
        {
            add_node_script(env, path);
        }
        if let Ok(path) = self.ruby.path_for(command) {
            add_ruby_script(env, path);
        }
    }
}

/// The paths of one installed script, or the errors that prevented installing it.
#[derive(Clone)]
struct InstalledScript {
    /// For workers that run as the daemon's user.
    for_same_user: Result<PathBuf>,
    /// For workers that change to another user, who cannot enter pmr's home.
    for_other_users: Result<PathBuf>,
}

impl InstalledScript {
    fn install(script: &str, path_in_home: PathBuf) -> Self {
        if !geteuid().is_root() {
            let in_home = write_script(script, path_in_home);
            return Self { for_same_user: in_home.clone(), for_other_users: in_home };
        }

        let public = write_public_script(script, path_in_home.extension().unwrap_or_default());
        let for_same_user = public.clone().or_else(|_| write_script(script, path_in_home));
        Self { for_same_user, for_other_users: public }
    }

    fn path_for(&self, command: &LaunchCommand) -> &Result<PathBuf> {
        let changes_user = command.identity.as_ref().is_some_and(|identity| identity.uid != 0);
        if changes_user { &self.for_other_users } else { &self.for_same_user }
    }
}

fn write_public_script(script: &str, extension: &OsStr) -> Result<PathBuf> {
    fs::create_dir_all(PUBLIC_FOLDER).cannot(format_args!("create {PUBLIC_FOLDER}"))?;
    // Daemons of several versions may share the folder, so the name depends on the contents.
    let version = BuildHasherDefault::<DefaultHasher>::new().hash_one(script);
    let path = Path::new(PUBLIC_FOLDER).join(format!("preload-{version:x}"));
    write_script(script, path.with_extension(extension))
}

fn write_script(script: &str, path: PathBuf) -> Result<PathBuf> {
    write_if_changed(&path, script).cannot(format_args!("write {}", path.display()))?;
    Ok(path)
}

fn add_node_script(env: &mut Environment, path: &Path) {
    let escaped = path.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"");
    prepend(env, "NODE_OPTIONS", &format!("--require \"{escaped}\""), " ");
}

fn add_ruby_script(env: &mut Environment, path: &Path) {
    let Some(mut script) = path.to_str() else { return };
    // `RUBYOPT` has no quoting, so a folder with a space in its path goes on Ruby's load path.
    if script.contains(char::is_whitespace) {
        let Some((folder, file_name)) = script.rsplit_once('/') else { return };
        if folder.contains(':') {
            return;
        }
        prepend(env, "RUBYLIB", folder, ":");
        script = file_name;
    }

    // Only the first option in `RUBYOPT` may leave out its hyphen.
    let existing = env.get("RUBYOPT").unwrap_or_default().as_encoded_bytes();
    let lacks_hyphen = existing.first().is_some_and(u8::is_ascii_alphabetic);
    prepend(env, "RUBYOPT", &format!("-r{script}"), if lacks_hyphen { " -" } else { " " });
}

/// Puts `item` at the front of the list in the variable `name`.
fn prepend(env: &mut Environment, name: &str, item: &str, separator: &str) {
    let existing = env.get(name).unwrap_or_default();
    // If a worker ran `pmr start`, the new app has inherited the item from that worker.
    if existing.to_string_lossy().contains(item) {
        return;
    }

    let mut list = OsString::from(item);
    if !existing.is_empty() {
        list.push(separator);
        list.push(existing);
    }
    env.set(name, list);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ruby_script_goes_before_the_users_options_once() {
        for (path, existing, options, load_path) in [
            ("/h/p.rb", "", "-r/h/p.rb", None),
            ("/h/p.rb", "--yjit -W0", "-r/h/p.rb --yjit -W0", None),
            ("/h/p.rb", "W0", "-r/h/p.rb -W0", None),
            ("/my home/p.rb", "-W0", "-rp.rb -W0", Some("/my home")),
            ("/my home:2/p.rb", "-W0", "-W0", None),
        ] {
            let mut env = Environment::default();
            env.set("RUBYOPT", existing);
            add_ruby_script(&mut env, Path::new(path));
            add_ruby_script(&mut env, Path::new(path));
            assert_eq!(env.get("RUBYOPT").unwrap(), options);
            assert_eq!(env.get("RUBYLIB"), load_path.map(OsStr::new));
        }
    }
}
