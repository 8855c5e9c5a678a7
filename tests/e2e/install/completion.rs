//! Tab completion in real shells, and the man pages.

use nix::sys::signal::Signal;

use crate::harness::{Sandbox, assert_contains, assert_not_contains};

const BASH_SETUP: &str = "source <(pmr completion bash)";

/// Starts `shell`, runs the line `setup` in it, and checks each case. A case is the text to type
/// before Tab, and the expected words of the completed line, such as `[pmr][stop][web]`.
#[track_caller]
pub(super) fn assert_completes(pmr: &Sandbox, shell: &str, setup: &str, cases: &[(&str, &str)]) {
    let words = [shell, setup].into_iter().chain(cases.iter().map(|(typed, _)| *typed));
    let arguments = shlex::try_join(words).unwrap();
    let found = pmr.sh(&format!("python3 tab-complete.py {arguments}")).stdout;

    let expected: Vec<&str> = cases.iter().map(|(_, words)| *words).collect();
    assert_eq!(found.lines().collect::<Vec<_>>(), expected);
}

fn assert_completes_every_kind_of_word(shell: &str, setup: &str) {
    let pmr = Sandbox::new();
    pmr.write_file("my site/main file.js", "");
    pmr.ok("start idle.sh --name billing --namespace shop");
    pmr.ok("start idle.sh --name 'odd $(name); here'");
    pmr.ok("start idle.sh --name api:v2");

    let in_home = format!("[pmr][start][{}]", pmr.absolute_path("idle.sh"));
    let cases = [
        ("pmr resu", "[pmr][resurrect]"),
        ("pmr start --kill-t", "[pmr][start][--kill-timeout]"),
        ("pmr completion z", "[pmr][completion][zsh]"),
        ("pmr stop bi", "[pmr][stop][billing]"),
        ("pmr logs billing --lines 5 sho", "[pmr][logs][billing][--lines][5][shop]"),
        ("pmr reload od", "[pmr][reload][odd $(name); here]"),
        (r"pmr reload odd\ ", "[pmr][reload][odd $(name); here]"),
        ("pmr promote bi", "[pmr][promote][billing]"),
        ("pmr rollback bi", "[pmr][rollback][billing]"),
        ("pmr history bi", "[pmr][history][billing]"),
        ("pmr scale api:", "[pmr][scale][api:v2]"),
        ("pmr start bil", "[pmr][start][billing]"),
        ("pmr start my\tma", "[pmr][start][my site/main file.js]"),
        ("pmr start ~/apps/idl", &in_home),
        ("pmr start --cwd=brok\tx", "[pmr][start][--cwd=broken/x]"),
    ];
    assert_completes(&pmr, shell, setup, &cases);
}

#[test]
fn bash_completes_commands_flags_apps_and_paths() {
    assert_completes_every_kind_of_word("bash", BASH_SETUP);
}

#[test]
#[ignore = "second tier"]
fn zsh_completes_commands_flags_apps_and_paths() {
    assert_completes_every_kind_of_word(
        "zsh",
        "autoload compinit; compinit -uD; source <(pmr completion zsh)",
    );
}

#[test]
#[ignore = "second tier"]
fn fish_completes_commands_flags_apps_and_paths() {
    assert_completes_every_kind_of_word("fish", "pmr completion fish | source");
}

#[test]
fn the_only_app_is_completed_and_hidden_commands_are_not() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh");
    let cases = [("pmr stop ", "[pmr][stop][idle]"), ("pmr man-", "[pmr][man-]")];
    assert_completes(&pmr, "bash", BASH_SETUP, &cases);
}

#[test]
fn completing_starts_no_daemon() {
    let pmr = Sandbox::new();
    assert_completes(&pmr, "bash", BASH_SETUP, &[("pmr start idl", "[pmr][start][idle.sh]")]);
    assert!(!pmr.home().exists());
}

#[test]
fn a_hung_daemon_does_not_hang_the_shell() {
    let pmr = Sandbox::new();
    pmr.ok("start idle.sh --name idler");
    pmr.daemon().signal(Signal::SIGSTOP);
    assert_eq!(pmr.ok("completion bash -- 'pmr start idl' idl").stdout, "idle.sh\n");
}

#[test]
fn every_visible_command_has_a_man_page() {
    let pmr = Sandbox::new();
    pmr.ok("man-pages man");
    assert_contains(&pmr.read("man/pmr.1"), r"pmr\-startup(1)");
    assert_contains(&pmr.read("man/pmr-start.1"), r"\-\-kill\-timeout");
    assert_not_contains(&pmr.sh("ls man").stdout, "man-pages");
}
