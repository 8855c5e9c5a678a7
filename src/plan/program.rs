//! The program that an app runs, and the questions about it that shape a plan.

use std::path::{Path, PathBuf};

/// The file names of Node's package managers, without their extensions.
const PACKAGE_MANAGERS: [&str; 6] = ["npm", "npm-cli", "npx", "npx-cli", "pnpm", "yarn"];

/// How an app's `script` setting was interpreted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProgramKind {
    /// The setting is the path of a file.
    File,
    /// The setting is the name of a program on `PATH`.
    FoundOnPath,
    /// The setting is a command line, which runs as `SHELL -c LINE`.
    CommandLine,
}

/// The result of [`super::lookup::find_program`]. The fields other than `kind` become the fields
/// of the same names in [`super::LaunchCommand`].
pub(super) struct Program {
    pub(super) script: PathBuf,
    pub(super) interpreter: Option<PathBuf>,
    pub(super) argv: Vec<String>,
    pub(super) kind: ProgramKind,
}

impl Program {
    /// Returns the file that the kernel executes: the interpreter, or else the script itself.
    pub(super) fn executable(&self) -> &Path {
        self.interpreter.as_ref().unwrap_or(&self.script)
    }

    /// Returns the file name of [`Self::executable`].
    pub(super) fn executable_name(&self) -> Option<&str> {
        self.executable().file_name()?.to_str()
    }

    /// Returns the file name of the first command in a command line, such as `node` for
    /// `A=1 exec /bin/node app.js`. For other programs, returns [`Self::executable_name`].
    pub(super) fn command_name(&self) -> Option<&str> {
        match (self.kind, self.argv.as_slice()) {
            (ProgramKind::CommandLine, [_shell, _dash_c, line, ..]) => {
                let mut words = line.split_whitespace();
                let command = words.find(|word| *word != "exec" && !word.contains('='))?;
                command.rsplit('/').next()
            }
            _ => self.executable_name(),
        }
    }

    /// Whether the program is a script whose interpreter is Node.
    pub(super) fn is_node_script(&self) -> bool {
        self.interpreter.is_some() && self.executable_name().is_some_and(is_node)
    }

    /// Whether Node may run somewhere in the program's process tree. This is assumed for everything
    /// except a binary that the user named by its path.
    pub(super) fn may_run_node(&self) -> bool {
        self.kind != ProgramKind::File
            || self.interpreter.is_some()
            || self.executable_name().is_some_and(is_node)
    }

    /// Whether the script or its interpreter is one of the [`PACKAGE_MANAGERS`].
    pub(super) fn is_package_manager(&self) -> bool {
        is_package_manager(&self.script) || is_package_manager(self.executable())
    }

    /// Whether the program is a tool such as npm, which starts a child process to do the listening.
    pub(super) fn is_launcher(&self) -> bool {
        self.kind == ProgramKind::FoundOnPath
            || self.script.parent().is_some_and(|folder| folder.ends_with("node_modules/.bin"))
            || self.is_package_manager()
    }

    pub(super) fn has_file_capabilities(&self) -> bool {
        // With an empty buffer, `getxattr` only returns the attribute's size.
        let empty_buffer: &mut [u8] = &mut [];
        rustix::fs::getxattr(self.executable(), "security.capability", empty_buffer).is_ok()
    }
}

fn is_package_manager(path: &Path) -> bool {
    let stem = path.file_stem().and_then(|stem| stem.to_str());
    stem.is_some_and(|stem| PACKAGE_MANAGERS.contains(&stem))
}

/// Whether `name` is the file name of Node's executable.
pub fn is_node(name: &str) -> bool {
    name == "node" || name == "nodejs"
}
