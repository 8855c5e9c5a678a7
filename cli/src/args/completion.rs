//! Arguments of `pmr completion`.

use clap::ValueEnum;

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum CompletionShell {
    Bash,
    Zsh,
    Fish,
}
