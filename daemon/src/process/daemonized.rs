//! Explains the exit of a leader that has put its program in the background.

use nix::unistd::Pid;

use super::member::ProcessInfo;
use super::stop_plan::LiveTree;

/// Returns a message for the user, if one of the processes that `leader` left looks like a daemon.
pub(super) fn explain(leftovers: &LiveTree, leader: Pid) -> Option<String> {
    let daemon = leftovers.roots().find(|member| is_in_background(member, leader))?;
    let name = daemon.program_name().escape_debug();
    let advice = match daemon.known_server().and_then(|server| server.foreground_args) {
        Some(args) => format!("add {args} to its arguments"),
        None => "turn off its daemon option, or remove the & after its command".to_owned(),
    };
    Some(format!(
        "{name} has daemonised: it went into the background, and the process that pmr started \
         exited. pmr can only supervise a program that stays in the foreground: {advice}"
    ))
}

/// Tells a daemon or a shell's background job from a helper that has not noticed the exit yet.
fn is_in_background(member: &ProcessInfo, leader: Pid) -> bool {
    member.stat.is_forked
        || member.stat.session != leader
        || member.open_file(0).is_some_and(|input| input == "/dev/null")
}
