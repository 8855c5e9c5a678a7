//! Describes where a new generation comes from: its folder, its commit, and what has changed.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use pmr_core::plan::{CODE_PATH_VARIABLES, Plan};
use pmr_core::protocol::releases::GenerationOrigin;
use pmr_core::spec::{Settings, Spec};
use pmr_engine::Generation;
use serde_json::{Map, Value};

use crate::support::clock;

/// How many changes are listed for one generation.
const MAX_CHANGES: usize = 32;
/// How much of one of git's files is read. `packed-refs` is the only one that can be large.
const MAX_GIT_FILE_BYTES: u64 = 8 << 20;

/// Describes the generation of `spec` and `plan`, which follows `previous`. This blocks.
pub(super) fn describe(
    spec: &Spec,
    plan: &Plan,
    previous: Option<&Generation>,
) -> GenerationOrigin {
    let mut changes = Vec::new();
    if let Some(previous) = previous {
        changes.extend(changed_settings(&previous.spec.settings, &spec.settings));
        changes.extend(changed_variables(&previous.plan, plan));
    }
    if changes.len() > MAX_CHANGES {
        let omitted = changes.split_off(MAX_CHANGES);
        changes.push(format!("and {} more", omitted.len()));
    }

    GenerationOrigin {
        time: clock::now().wall,
        folder: plan.command.cwd.clone(),
        commit: find_commit(plan.command.working_folder()),
        version: plan.command.version.clone(),
        changes,
        rollback_to: None,
    }
}

/// Returns the keys whose values differ. `env` is left to [`changed_variables`].
fn changed_settings(old: &Settings, new: &Settings) -> BTreeSet<String> {
    let as_map = |settings| match serde_json::to_value(settings) {
        Ok(Value::Object(map)) => map,
        _ => Map::new(),
    };
    let (old, new) = (as_map(old), as_map(new));
    let keys = old.keys().chain(new.keys());
    keys.filter(|&key| key != "env" && old.get(key) != new.get(key)).cloned().collect()
}

fn changed_variables(old: &Plan, new: &Plan) -> BTreeSet<String> {
    // These change along with the folder, which the history shows anyway.
    let has_moved = old.command.cwd != new.command.cwd;
    let follows_folder = |name: &str| name == "PWD" || CODE_PATH_VARIABLES.contains(&name);

    let names =
        old.env.iter().chain(new.env.iter()).map(|(name, _)| name).filter_map(OsStr::to_str);
    names
        .filter(|name| old.env.get(name) != new.env.get(name))
        .filter(|name| !(has_moved && follows_folder(name)))
        .map(|name| format!("env.{name}"))
        .collect()
}

/// Returns the commit in a `REVISION` file, as deploy tools write it, or else the one that is checked
/// out in the repository around `folder`.
///
/// git itself is not run, because a repository's configuration can make it execute programs.
fn find_commit(folder: &Path) -> Option<String> {
    let from_file = read_text(&folder.join("REVISION")).and_then(|text| parse_commit(&text));
    from_file.or_else(|| checked_out_commit(&folder.ancestors().find_map(git_folder)?))
}

fn git_folder(folder: &Path) -> Option<PathBuf> {
    let dot_git = folder.join(".git");
    if dot_git.is_dir() {
        return Some(dot_git);
    }
    // In a worktree or a submodule, `.git` is a file that names the real folder.
    Some(folder.join(read_text(&dot_git)?.strip_prefix("gitdir:")?.trim()))
}

fn checked_out_commit(git_folder: &Path) -> Option<String> {
    let head = read_text(&git_folder.join("HEAD"))?;
    let Some(branch) = head.strip_prefix("ref:").map(str::trim) else { return parse_commit(&head) };

    // A worktree shares its branches with the main repository.
    let common = read_text(&git_folder.join("commondir")).unwrap_or_default();
    let common_folder = git_folder.join(common.trim());
    if let Some(loose) = read_text(&common_folder.join(branch)) {
        return parse_commit(&loose);
    }
    let packed = read_text(&common_folder.join("packed-refs"))?;
    parse_commit(packed.lines().find_map(|line| line.strip_suffix(branch)?.strip_suffix(' '))?)
}

/// Accepts only a SHA-1 or a SHA-256, so that no other file's contents can end up in a history.
fn parse_commit(text: &str) -> Option<String> {
    let commit = text.trim();
    let is_hash = matches!(commit.len(), 40 | 64) && commit.bytes().all(|c| c.is_ascii_hexdigit());
    is_hash.then(|| commit.to_owned())
}

/// Reads a regular file. The app may have put a FIFO in its place, which must not block.
fn read_text(path: &Path) -> Option<String> {
    if !path.is_file() {
        return None;
    }
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
    let mut text = String::new();
    file.take(MAX_GIT_FILE_BYTES).read_to_string(&mut text).ok()?;
    Some(text)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";

    fn commit_among(files: &[(&str, &str)]) -> Option<String> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text.replace("COMMIT", COMMIT)).unwrap();
        }
        find_commit(&root.path().join("app"))
    }

    #[test]
    fn the_commit_is_found_in_each_of_gits_layouts() {
        let head = (".git/HEAD", "ref: refs/heads/main\n");
        let layouts: [&[(&str, &str)]; 5] = [
            &[(".git/HEAD", "COMMIT\n")],
            &[head, (".git/refs/heads/main", "COMMIT\n")],
            &[head, (".git/packed-refs", "# pack-refs\n1 refs/heads/x\nCOMMIT refs/heads/main\n")],
            &[
                ("app/.git", "gitdir: ../repo/worktrees/app\n"),
                ("repo/worktrees/app/HEAD", head.1),
                ("repo/worktrees/app/commondir", "../..\n"),
                ("repo/refs/heads/main", "COMMIT\n"),
            ],
            &[("app/REVISION", "COMMIT\n")],
        ];
        for files in layouts {
            assert_eq!(commit_among(files).as_deref(), Some(COMMIT), "{files:?}");
        }
    }

    #[test]
    fn other_text_is_never_taken_for_a_commit() {
        assert_eq!(commit_among(&[(".git/HEAD", "ref: ../secret"), ("secret", "hunter2")]), None);
    }
}
