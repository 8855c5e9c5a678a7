//! Chooses between fork and cluster mode, and how the workers get their sockets.

use super::SocketPassing;
use super::program::Program;
use crate::spec::{ExecMode, Instances, Settings};

pub(super) struct ModeChoice {
    pub(super) mode: ExecMode,
    pub(super) socket_passing: SocketPassing,
    /// Whether the executable's file capabilities ruled out the cluster mode that was asked for.
    pub(super) is_fork_for_capabilities: bool,
}

pub(super) fn choose(settings: &Settings, program: &Program) -> ModeChoice {
    let mode = settings.exec_mode.unwrap_or_else(|| default_mode(settings, program));
    let socket_passing = match mode {
        ExecMode::Cluster if supports_node_cluster(program) => SocketPassing::NodeCluster,
        ExecMode::Cluster | ExecMode::Fork if settings.declares_ports() => {
            SocketPassing::Activation
        }
        ExecMode::Cluster => SocketPassing::Intercept,
        ExecMode::Fork => SocketPassing::None,
    };

    // The seccomp filter for interception needs `no_new_privs`, which disables file capabilities.
    if socket_passing == SocketPassing::Intercept && program.has_file_capabilities() {
        return ModeChoice {
            mode: ExecMode::Fork,
            socket_passing: SocketPassing::None,
            is_fork_for_capabilities: true,
        };
    }
    ModeChoice { mode, socket_passing, is_fork_for_capabilities: false }
}

/// Returns the mode of an app that does not set `exec_mode`.
fn default_mode(settings: &Settings, program: &Program) -> ExecMode {
    // `increment_var` usually gives each worker its own port, which leaves nothing to share.
    if settings.increment_var.is_some() && !supports_node_cluster(program) {
        return ExecMode::Fork;
    }

    // The value as written decides, and not the resulting count. `-i max` therefore means cluster
    // mode even with one CPU, and an app behaves the same on every machine.
    let instances_imply_cluster = match settings.instances {
        None => false,
        Some(Instances(1)) => program.is_node_script(),
        Some(_) => true,
    };
    if instances_imply_cluster || settings.sticky() || settings.autoscale().is_some() {
        ExecMode::Cluster
    } else {
        ExecMode::Fork
    }
}

/// Node's cluster protocol only works if the worker's main process is the one that listens.
fn supports_node_cluster(program: &Program) -> bool {
    program.is_node_script() && !program.is_launcher()
}
